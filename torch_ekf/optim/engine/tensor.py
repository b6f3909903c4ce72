"""The engine that defines the behaviour, on any device."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from ..._commit import commit
from ..._tensors import full_precision
from ...filter import costs, distributed
from ...filter.covariance.blocks import Blocks
from ...filter.noise import Noise
from ...filter.rows import Implicit, Rows, matrix
from ...filter.running import Filter
from ...jacobian import streams
from ...jacobian.arguments import Call
from ...jacobian.cells import ModuleCell
from ...jacobian.layout import Layout
from ...jacobian.static import Linear, ModuleCall
from ...jacobian.streams import Carried, Cell, Moment
from .. import measure
from ..streams import Sequences, Streams, largest_target
from . import capture

_FACTORED_ROWS = 1024


class Stretch(NamedTuple):
    """A few time steps of a free run."""

    prediction: Tensor  # (time * streams, outputs)
    jacobian: Tensor  # a row for each of those


class TensorEngine:
    """Made for one layout. `reason` says why the CPU engine does not run instead."""

    def __init__(self, own: Filter, layout: Layout, model: nn.Module | None, reason: str) -> None:
        self.own, self.layout, self._model, self.reason = own, layout, model, reason
        self.settings = own.settings
        self.backend = "torch"  # what gave the last Jacobian
        self._captured = capture.Captured(own, layout) if self.settings.compile else None
        self._cell: ModuleCell | None = None

    def explain(self, noise: Noise) -> list[str]:
        lines = [f"The tensor engine runs, since {self.reason}."]
        if self._model is None:
            lines.append("Jacobians come from the live graph of each prediction.")
        else:
            lines.append("Jacobians come from torch.func.jacrev, or from the live graph.")
        return [*lines, *self._explain_compiling(noise)]

    def _explain_compiling(self, noise: Noise) -> list[str]:
        if self._captured is None:
            return []
        obstacle = capture.obstacle(self.own, noise) or self._captured.failure
        return [
            f"compile=True has no effect: {obstacle}."
            if obstacle
            else "compile=True runs each step of update as one graph."
        ]

    def is_current(self) -> bool:
        """True only if it is sure, and quickly, that the model has not changed since `update`."""
        return False

    @property
    def model(self) -> nn.Module:
        if self._model is None:
            raise RuntimeError(
                "update() and predict() need the module. Make the optimizer from the module, as in "
                "GEKF(model), or pass model=model."
            )
        return self._model

    @cached_property
    def call(self) -> ModuleCall:
        return ModuleCall(self.model, self.layout)

    # Rows from anywhere

    def step(self, rows: Rows, noise: Noise) -> None:
        """One filter step, on the rows of all the ranks."""
        settings = self.settings
        if settings.shared:
            rows = distributed.gather(rows, self.layout.p0)
        elif isinstance(rows.jacobian, Implicit) and (
            settings.weight_limit or settings.weight_decay or settings.shuffle
        ):
            rows = rows._replace(jacobian=matrix(rows.jacobian))
        self._step(rows, noise)

    def _step(self, rows: Rows, noise: Noise) -> None:
        capture.refuse_if_capturing(partial(capture.obstacle, self.own, noise))
        self.own.step(rows, self.layout, noise)

    def variances(self, H: Tensor) -> Tensor:
        """The diagonal of H P Hᵀ."""
        P = self.own.state.covariance
        return P.variances(H, P.multiply(H)).clamp_min(0)

    # Static models

    def linearize(self, inputs: Any, target: Any = None) -> Linear:
        """With a `target`, the rows are for a step, and may be left as factors."""
        return self._linearize(*self.call.split(inputs), target)

    def _linearize(self, call: Call, batch: Sequence[Tensor], target: Any) -> Linear:
        self.backend = "torch"
        with full_precision(self.layout.p0):
            P = self.own.state.covariance
            by_node = isinstance(P, Blocks) and self._may_factor(target)
            if by_node and (linear := self.call.factored(batch, cast(Blocks, P))):
                return linear
            return self.call.linearize(
                call, batch, len(target) if getattr(target, "ndim", 0) else None
            )

    def _may_factor(self, target: Any) -> bool:
        """The factored form saves work only where there are several outputs."""
        P, settings, shape = (
            self.own.state.covariance,
            self.settings,
            [*getattr(target, "shape", ())],
        )
        return (
            settings.decoupling == "node"
            and type(P) is Blocks
            and not P.sequential
            and settings.cost == "squared"
            and len(shape) > 1 < shape[-1]
            and 0 < torch.Size(shape).numel() <= min(_FACTORED_ROWS, P.size)
        )

    def rows(self, linear: Linear, target: Any, weight: Any) -> tuple[Rows, Tensor]:
        """The rows of a prediction, and its loss."""
        cost = self.settings.cost
        target, weight = measure.tables(cost, self.layout, linear.shape, target, weight)
        prediction = linear.prediction.to(target).reshape(target.shape)
        rows = costs.measure(cost, prediction, linear.jacobian, target, weight)
        return rows, self._loss(*costs.loss_sums(cost, prediction, target, weight))

    def update(self, inputs: Any, target: Any, weight: Any, noise: Noise) -> Tensor:
        """A step on one batch. Returns its loss."""
        return self._update(*self.call.split(inputs), target, weight, noise)

    def _update(
        self, call: Call, batch: Sequence[Tensor], target: Any, weight: Any, noise: Noise
    ) -> Tensor:
        cost, layout = self.settings.cost, self.layout
        if self._captured and (
            sums := self._captured.update(self.call, batch, target, weight, noise)
        ):
            self.backend = "torch"
            return self._loss(*sums)
        linear = self._linearize(call, batch, target)
        if cost not in costs.SQUARED or self.settings.shared:
            rows, loss = self.rows(linear, target, weight)
            self.step(rows, noise)
            return loss
        target, weight = measure.tables(cost, layout, linear.shape, target, weight)
        prediction = linear.prediction.to(target).reshape(target.shape)
        self.step(costs.measure(cost, prediction, linear.jacobian, target, weight), noise)
        squares, count, _ = self.own.outcome()
        return self._loss(squares, None if weight is None and target.numel() == 1 else count)

    def update_in_batches(
        self, inputs: Any, target: Tensor, weight: Tensor | None, size: int, noise: Noise
    ) -> float | None:
        """A step for each `size` samples, in one go: the summed losses, or None if it cannot."""
        return None

    def _loss(self, total: Tensor, count: Tensor | None) -> Tensor:
        """One plain row needs no `count`."""
        mean = total if count is None else (total / count).nan_to_num_(0, torch.inf)
        return mean.to(self.layout.parameters[0].dtype, copy=count is None)

    # Recurrent models

    def cell(self, u: Tensor, carried: Carried | None, learning: bool) -> Cell:
        """For a (streams, time, ...) batch, which goes on from any `carried` streams."""
        self.backend = "torch"
        if self._cell is None:
            sample = u.new_zeros(u.shape[2:])
            self._cell = ModuleCell(self.model, self.layout, sample)
        return self._cell

    def free_run(self, cell: Cell, carried: Carried, u: Tensor, noise: Noise) -> Stretch:
        """Move streams on without targets, through a (streams, time, ...) batch."""
        reference, outputs = self.layout.p0, torch.Size(cell.output_shape).numel()
        nothing = reference.new_zeros(*u.shape[:2], outputs)
        moments = Sequences(u, nothing, nothing).by_time(self.model, reference)
        evidence = partial(self.own.evidence, nothing[0], noise._replace(r_factor=1.0))
        means, rows = [], []
        for now in map(Moment, *moments):
            linear = streams.linearize(cell, carried, now.u, primed=True)
            proposal = streams.propose(carried, linear, now, evidence)
            commit([*streams.writes(carried, proposal, now.u, None), carried.tick()])
            means.append(proposal.prediction.masked_fill(now.missing[:, None], torch.nan))
            rows.append(matrix(proposal.rows.jacobian))
        return Stretch(torch.cat(means), torch.cat(rows))

    def update_streams(
        self, own: Streams, inputs: Any, target: Any, weight: Any, reset: bool, noise: Noise
    ) -> Tensor:
        """A step for each time step. Returns the mean loss."""
        u = measure.sequences(self.layout, inputs)
        cell = self.cell(u, None if reset else own.carried, learning=True)
        batch = Sequences.of(self.settings.cost, self.layout, cell, u, target, weight)
        return self._run(own, cell, batch, reset, noise)

    def _run(self, own: Streams, cell: Cell, batch: Sequences, reset: bool, noise: Noise) -> Tensor:
        reference, (count, steps) = self.layout.p0, batch.u.shape[:2]
        moments = batch.by_time(self.model, reference)
        carried = own.start(cell, batch.u, reference, reset, self.own)
        if not reset:
            capture.refuse_if_capturing(partial(capture.unsteady, carried))
        mine = max(0, steps - max(0, carried.priming - carried.time[0])) if count else 0
        extra = distributed.largest(mine, reference.device) - mine if self.settings.shared else 0
        sums, correct = reference.new_zeros(2), own.settings.correct_state
        with torch.no_grad(), full_precision(reference):
            if count and steps and self.settings.cost in costs.SQUARED:
                carried.reach.copy_(carried.reach.maximum(largest_target(moments)))
            for t in range(steps if count else 0):
                sums = sums + self._time_step(
                    cell, carried, Moment(*(part[t] for part in moments)), correct, noise
                )
                own.carried = carried
            for _ in range(extra):  # the other ranks have longer trajectories
                none = reference.new_zeros(0, batch.target.shape[2])
                self.step(Rows(none, reference.new_zeros(0, len(reference)), none, None), noise)
                effect = self.own.outcome().effect
                if count and correct and effect and not len(carried.window):
                    carried.belief.state.add_(carried.belief.sensitivity @ effect.move)
        return self._loss(*sums)

    def _time_step(
        self, cell: Cell, carried: Carried, now: Moment, correct: bool, noise: Noise
    ) -> Tensor | float:
        """Returns the sums of the costs and of their weights."""
        compiler = self._captured
        if compiler and (done := compiler.time_step(cell, carried, now, correct, noise)):
            return torch.stack(done)
        cost, primed = self.settings.cost, carried.primed
        linear = streams.linearize(cell, carried, now.u, primed)
        proposal = streams.propose(
            carried, linear, now, partial(self.own.evidence, now.target, noise)
        )
        sums, outcome = None, None
        if primed:
            rows, sums = measure.stream_rows(cost, proposal)
            self.step(rows, noise)
            outcome = self.own.outcome()
        writes = measure.stream_writes(
            self.own.state, carried, proposal, now, outcome if correct else None
        )
        commit([*writes, carried.tick()])
        return 0.0 if outcome is None else torch.stack(sums or outcome[:2])
