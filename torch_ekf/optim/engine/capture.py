"""Compiling a whole step as one graph, and refusing a capture that a replay would get wrong.

A step writes only tensors, in place. So its operations can be recorded once, with the state as the
recording's constants, and replayed: by `torch.compile`, and on CUDA as a CUDA graph.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._commit import Writes, commit
from ..._tensors import full_precision, has_values
from ...filter import alerts, costs
from ...filter.covariance.dense import Dense
from ...filter.covariance.low_rank import LowRank
from ...filter.noise import Noise
from ...filter.outcome import Effect, Outcome
from ...filter.rows import Rows
from ...filter.running import Filter
from ...filter.step import plan_step
from ...jacobian import streams
from ...jacobian.cells import ModuleCell
from ...jacobian.layout import Layout
from ...jacobian.static import ModuleCall, is_too_large
from ...jacobian.streams import Carried, Cell, Moment
from .. import measure

Tensors = tuple[Tensor, ...]
Sums = tuple[Tensor, Tensor]  # of the costs, and of their weights
# From a step's noise, the Jacobians and the data: the writes, the outcome and any `Sums`.
Plan = Callable[[Noise, Tensors, Tensors], tuple[Writes, Outcome, Sums | None]]
_MOST_GRAPHS = 8


def obstacle(own: Filter, noise: Noise) -> str | None:
    """What keeps a step from being replayed, if anything does."""
    P = own.state.covariance
    if python := [law for law in noise.laws() if not law._built_in]:
        return f"{type(python[0]).__name__} runs in Python"
    if own.settings.shared:
        return "the ranks exchange their numbers of rows on the host"
    if isinstance(P, LowRank):
        return "LowRankEKF waits for an eigendecomposition"
    if isinstance(P, Dense) and P.queues:
        return "the host counts the downdates that a large P holds back, unless compile=True"
    return (
        "the first step sets up the state"
        if own.state.memory is None and not own.settings.compile
        else None
    )


def unsteady(carried: Carried) -> str | None:
    if carried.primed and not carried.fresh:
        return None
    return "the streams are still priming, or filling their window"


def refuse_if_capturing(find_obstacle: Callable[[], str | None]) -> None:
    capturing = torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()
    if capturing and (reason := find_obstacle()):
        raise RuntimeError(
            f"This step cannot be captured in a CUDA graph, since {reason}: a replay would be "
            "wrong. Take some steps before the capture, use the built-in schedules, or do "
            "without the graph."
        )


class Captured:
    """The compiled steps of one layout. A method returns None if its step must run eagerly."""

    def __init__(self, own: Filter, layout: Layout) -> None:
        self.own, self.layout = own, layout
        self.failure: str | None = None
        self._graphs: dict[Hashable, tuple[Callable[..., Tensors], object]] = {}
        self._shapes: dict[Hashable, tuple[int, ...]] = {}  # of the model's output
        self._r_factor, self._filled = layout.p0.new_ones(()), 1.0

    def _is_possible(self, noise: Noise) -> bool:
        own = self.own
        if reason := self.failure or obstacle(own, noise):
            return self._give_up(reason)
        upkeep = own.repair_due or own.opening
        return not upkeep and noise.r_factor is not None and has_values(self.layout.p0)

    def _give_up(self, reason: str) -> bool:
        alerts.warn_once(self.own, "uncompiled", reason)
        return False

    def _pure(self, jacobian: Callable[..., Tensors] | None) -> Callable[..., Tensors] | None:
        if jacobian is None:
            self._give_up("the model has hooks, or its samples cannot be differentiated one by one")
        return jacobian

    def update(
        self, call: ModuleCall, batch: Sequence[Tensor], target: Any, weight: Any, noise: Noise
    ) -> Sums | None:
        cost, layout = self.own.settings.cost, self.layout
        if not (self._is_possible(noise) and batch and len(batch[0])) or is_too_large(
            len(batch[0]), len(batch[0]), layout
        ):
            return None
        with full_precision(layout.p0):
            jacobian = self._pure(call.pure(batch))
        if jacobian is None:
            return None
        key = jacobian, *(part.shape for part in batch)
        if key not in self._shapes:
            self._shapes[key] = tuple(jacobian(*batch)[0].shape)
        target, weight = measure.tables(cost, layout, self._shapes[key], target, weight)

        def plan(
            noise: Noise, linear: Tensors, data: Tensors
        ) -> tuple[Writes, Outcome, Sums | None]:
            given = linear[0].reshape(data[0].shape), data[0], data[1] if len(data) > 1 else None
            rows = costs.measure(cost, given[0], linear[1], *given[1:])
            return *self._plan(rows, noise), None if cost in costs.SQUARED else costs.loss_sums(
                cost, *given
            )

        return self._run(
            jacobian,
            tuple(batch),
            plan,
            (target,) if weight is None else (target, weight),
            noise,
            [],
        )

    def time_step(
        self, cell: Cell, carried: Carried, now: Moment, correct: bool, noise: Noise
    ) -> Sums | None:
        if not isinstance(cell, ModuleCell) or unsteady(carried) or not self._is_possible(noise):
            return None
        state, u = streams.arguments(carried, now.u, True)
        jacobian = self._pure(
            (cell.pure_window if len(carried.window) else cell.pure_cell)(state, u)
        )
        if jacobian is None:
            return None

        def plan(
            noise: Noise, linear: Tensors, data: Tensors
        ) -> tuple[Writes, Outcome, Sums | None]:
            now = Moment(*data)
            proposal = streams.propose(
                carried, linear, now, partial(self.own.evidence, now.target, noise)
            )
            rows, sums = measure.stream_rows(self.own.settings.cost, proposal)
            writes, outcome = self._plan(rows, noise)
            moves = measure.stream_writes(
                self.own.state, carried, proposal, now, outcome if correct else None
            )
            return [*writes, *moves], outcome, sums

        sums = self._run(
            jacobian, (state, u), plan, now, noise, [*carried.tensors(), carried.priming, correct]
        )
        if sums is not None:
            carried.tick()()
        return sums

    def _plan(self, rows: Rows, noise: Noise) -> tuple[Writes, Outcome]:
        return plan_step(self.own.state, rows, self.layout, noise, self.own.settings)

    def _key(
        self, noise: Noise, given: Tensors, constants: list[object]
    ) -> tuple[Hashable, object]:
        """All that a recording has built in, and the objects to hold so that no `id` is reused."""
        laws = noise.laws()
        held = [
            *constants,
            self.own.state.memory,
            self.own.state.planned,
            self.own.settings.weight_decay,
            *laws,
            *(q for q, _ in noise.sources),
        ]
        held += [value for law in laws for value in vars(law).values()]
        marks = (item if isinstance(item, (int, float, str)) else id(item) for item in held)
        return (*marks, *((part.shape, part.dtype) for part in given)), held

    def _run(
        self,
        jacobian: Callable[..., Tensors],
        arguments: Tensors,
        plan: Plan,
        data: Tensors,
        noise: Noise,
        constants: list[object],
    ) -> Sums | None:
        key = partial(self._key, noise, (*arguments, *data), [jacobian, *constants])
        if noise.r_factor != self._filled and isinstance(noise.r_factor, float):
            self._r_factor.fill_(noise.r_factor)
            self._filled = noise.r_factor
        noise = noise._replace(r_factor=self._r_factor)
        with torch.no_grad(), full_precision(self.layout.p0):
            if key()[0] not in self._graphs:
                linear = tuple(jacobian(*arguments))
                plan(noise, linear, data)  # uncommitted, so that the memories are set up
            try:
                mark, held = key()
                if mark not in self._graphs:
                    if len(self._graphs) >= _MOST_GRAPHS:
                        del self._graphs[next(iter(self._graphs))]
                    self._graphs[mark] = (
                        _compiled(jacobian, partial(plan, noise), linear, data),
                        held,
                    )
                total, count, squares, weight, taken, used, R, move, q, white, gains = self._graphs[
                    mark
                ][0](arguments, tuple(data))
            except Exception as error:  # it fails before it runs, so nothing has changed
                self.failure = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
                self._give_up(self.failure)
                return None
        outcome = Outcome(squares, weight, Effect(taken, used, R, move, q, white, lambda: gains))
        self.own.last = lambda: outcome
        self.own.upkeep(self.layout)
        return total, count


def _compiled(
    jacobian: Callable[..., Tensors],
    plan: Callable[[Tensors, Tensors], tuple[Writes, Outcome, Sums | None]],
    linear: Tensors,
    data: Tensors,
) -> Callable[..., Tensors]:
    """The filter's part is recorded on tensors without values. The model's is left to Dynamo."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def step(*given: Tensor) -> Tensors:
        writes, (squares, weight, effect), sums = plan(given[: len(linear)], given[len(linear) :])
        assert effect is not None
        q = effect.move.new_zeros(()) if effect.q is None else effect.q
        results = (
            *(sums or (squares, weight)),
            squares,
            weight,
            *effect[:4],
            q,
            effect.white,
            effect.gain_squares(),
        )
        copies = tuple(result.clone() for result in results)  # none may be a view of the state
        commit(writes)
        return copies

    examples = [part.clone() for part in (*linear, *data)]
    recording = make_fx(step, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)

    def whole(arguments: Tensors, data: Tensors) -> Tensors:
        return recording(*jacobian(*arguments), *data)

    # Dynamo keeps its graphs by code object, and only a few for each.
    whole.__code__ = whole.__code__.replace()
    mode = "reduce-overhead" if data[0].is_cuda else None
    return torch.compile(whole, fullgraph=True, dynamic=False, mode=mode)
