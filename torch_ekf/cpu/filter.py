"""Steps and runs in compiled code, with Python stepping in where a step waits for it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._commit import commit
from ..filter import costs
from ..filter.noise import Memento, Noise
from ..filter.rows import Implicit, Rows
from ..filter.running import AUDIT_STEPS, Filter
from ..filter.state import CLOCK
from ..jacobian.layout import Layout
from ..jacobian.streams import Carried
from . import blas, laws
from .arrays import doubles, side_by_side
from .kernels import runs
from .kernels import work as at
from .kernels.streams import Lanes
from .lanes import LaneCache, linearize_address
from .references import Packed
from .tape import TapedModel
from .view import WaitingStep
from .workspace import Run, Workspace, compiles, storage, tensor

_WORK_A_CALL = 3e8  # multiply-adds, some tens of milliseconds: Ctrl-C lands between calls
_NO_WEIGHTS = np.empty((0, 0)), np.empty((0, 0, 0))
_NO_SOURCES = np.empty((0, 3), np.int64), np.empty(0)


class _Staged(NamedTuple):
    """A run of one batch, which reads two tensors where they lie."""

    form: object
    batches: Packed[runs.Batches]
    sources: "memoryview[int]"  # the batches' own, flat
    run: Run


class CompiledFilter:
    """Advances a `Filter` exactly as its own `step` does."""

    def __init__(self, own: Filter, layout: Layout) -> None:
        self.own, self.layout = own, layout
        self._space: Workspace | None = None
        self._lanes = LaneCache()
        self._staged: _Staged | None = None

    @cached_property
    def _compiles(self) -> bool:
        return compiles(self.own.state, self.layout, self.own.settings)

    def _workspace(self, noise: Noise, samples: int, outputs: int) -> Workspace:
        space = self._space
        if space is None or not space.serves(self.own.state, noise, samples, outputs):
            self._space = self._staged = None
            self._space = space = Workspace(self.own, self.layout, noise, samples, outputs)
        space.job.r_factor = float(noise.r_factor or 0)
        return space

    def waits_for(self, noise: Noise) -> str | None:
        """Why every step must go through Python, if it must: the end of "The filter step ..."."""
        if not self._compiles:
            return "runs on tensors: the kernels lack this form of P, cost or type of weights"
        if names := laws.uncompiled(noise):
            return f"runs in compiled code, and calls Python for {' and '.join(names)}"
        return None

    def step(self, rows: Rows, noise: Noise) -> None:
        """On rows that were made elsewhere."""
        (samples, outputs), space = rows.error.shape, self._space
        if space and space.addresses != [*map(Tensor.data_ptr, self.layout.parameters)]:
            self._space = None  # a forward pass gave a parameter other storage
        if (
            isinstance(rows.jacobian, Implicit)
            or self.own.opening
            or not rows.error.numel()
            or not self._compiles
        ):
            self.own.step(rows, self.layout, noise)
            return
        space = self._workspace(noise, samples, outputs)
        work, job = space.work, space.job
        work.J[: samples * outputs] = rows.jacobian.numpy()
        work.tables[at.RAW_ERROR, :samples] = rows.error.numpy()
        work.tables[at.RAW_TARGET, :samples] = rows.target.numpy()
        work.tables[at.RAW_WEIGHT, :samples] = 1.0 if rows.weight is None else rows.weight.numpy()
        job.samples = samples

        def run(start: int, stop: int, resume: bool) -> int:
            if not resume:
                job.stage = at.DEFERRED if job.defers else at.DONE
                if not job.defers:
                    space.advancing()()
            return stop if resume or job.stage == at.DONE else start

        # Torch runs between these steps, and two pools of spinning threads slow both fivefold.
        self._drive(space, noise, run, 1, 1, samples * outputs, threaded=False)

    def run_batches(
        self,
        taped: TapedModel,
        batch: Sequence[Tensor],
        target: Tensor,
        weight: Tensor | None,
        size: int,
        noise: Noise,
    ) -> float:
        """A step for each `size` samples. Returns the sum of their losses."""
        x, outputs = side_by_side(batch), taped.outputs
        y = doubles(target).reshape(-1, outputs)
        space = self._workspace(noise, size, outputs)
        space.link_cost()
        space.job.loss = 0.0
        w = _NO_WEIGHTS[0] if weight is None else doubles(weight)
        batches = _batches(taped, size, x, y, w, *_NO_SOURCES)
        run = space.run(runs.run_batches, batches)
        self._drive(space, noise, run, len(x), size, size * outputs)
        return space.job.loss

    def run_batch(
        self, taped: TapedModel, x: Tensor, y: Tensor, form: object, noise: Noise
    ) -> float:
        """The same for one batch of a `form` that has come before: here, converting is the cost."""
        samples = x.size(0)
        space, staged = self._workspace(noise, samples, taped.outputs), self._staged
        if staged is None or staged.form is not form:
            both, sources = np.empty(x.numel() + y.numel()), storage([x, y])
            inputs, target = (part.reshape(samples, -1) for part in np.split(both, [x.numel()]))
            batches = _batches(taped, samples, inputs, target, _NO_WEIGHTS[0], sources, both)
            run = space.run(runs.run_batches, batches)
            self._staged = staged = _Staged(form, batches, sources.reshape(-1).data, run)
        x, y = x.contiguous(), y.contiguous()
        staged.sources[0], staged.sources[3], space.job.loss = x.data_ptr(), y.data_ptr(), 0.0
        self._drive(space, noise, staged.run, samples, samples, samples * taped.outputs)
        return space.job.loss

    def run_streams(
        self,
        taped: TapedModel,
        carried: Carried,
        data: tuple[Tensor, Tensor, Tensor | None],
        fill: Callable[[], Tensor],
        correct_state: bool,
        noise: Noise,
    ) -> float:
        """Run (streams, time, ...) inputs, targets and weights. Returns the mean cost."""
        streams, steps = data[0].shape[:2]
        u, target = (
            doubles(data[0]).reshape(streams, steps, -1),
            doubles(data[1]).reshape(streams, steps, -1),
        )
        weight = _NO_WEIGHTS[1] if data[2] is None else doubles(data[2])
        space = self._workspace(noise, streams, taped.outputs)
        space.link_cost()
        packed = self._lanes.get(taped, carried, correct_state)
        lanes, job = packed.parts, space.job
        gaps = not math.isfinite(u.sum())
        if gaps:
            lanes.fill[:] = doubles(fill()).reshape(-1)
        if job.cost == at.SQUARED and not np.abs(target).max() <= lanes.reach[0]:
            counts = np.isfinite(target) if data[2] is None else np.isfinite(target) & (weight > 0)
            counts = counts & np.isfinite(u).all(2, keepdims=True) if gaps else counts
            lanes.reach[0] = np.abs(target).max(initial=lanes.reach[0], where=counts)
        job.cost_sum = job.cost_weight = 0.0
        sequences = Packed(runs.Sequences(cast(Lanes, packed), u, target, weight))
        run = space.run(runs.run_streams, sequences)
        self._drive(space, noise, run, steps, 1, streams * taped.outputs)
        return job.cost_sum / (job.cost_weight or 1.0)

    def _drive(
        self,
        space: Workspace,
        noise: Noise,
        run: Run,
        end: int,
        stride: int,
        rows: int,
        threaded: bool = True,
    ) -> None:
        """Call `run(start, stop, resume)` until it reaches `end`, at `stride` a step."""
        job, work, own, ledger = space.job, rows * space.work_a_row, self.own, space.work.ledger
        job.defers = not space.compiles or rows > space.most_rows
        torch.autograd.graph.increment_version(self.layout.parameters)
        # One small step is not worth the microseconds that it takes to set the threads.
        tiny = end == stride and work < blas.UNTHREADED
        before = None if tiny else blas.use_threads(blas.threads_for(work) if threaded else 1)
        start, stop = 0, end
        try:
            while start < end:
                if end > stride:
                    # Each audit of P falls on the same step, however a run is split into calls.
                    to_audit = AUDIT_STEPS - int(ledger[CLOCK]) % AUDIT_STEPS
                    stop = min(end, start + stride * min(int(_WORK_A_CALL // work) + 1, to_audit))
                job.compiled = False
                start = run(start, stop, False)
                while start < stop:
                    self._finish(space, noise)
                    start = run(start, stop, True)
                if job.compiled:
                    own.last = space.last()
                own.attend(self.layout, ledger.tolist())
        finally:
            if before:
                blas.restore_threads(before)

    def _finish(self, space: Workspace, noise: Noise) -> None:
        """Complete the step that is waiting, or leave everything as it was before it."""
        job, ledger = space.job, space.work.ledger
        if job.stage == at.OUT_OF_RANGE:
            raise ValueError(costs.ENTROPIC_RANGE)
        if job.stage != at.DEFERRED:
            memento, clock = Memento(space.schedules), ledger[CLOCK]
            try:
                self._ask_schedules(space, noise)
            finally:
                if ledger[CLOCK] == clock:
                    memento.restore()
        if job.stage == at.DEFERRED:
            self._defer(space, noise)
        else:
            self.own.last, job.compiled = space.last(), False

    def _ask_schedules(self, space: Workspace, noise: Noise) -> None:
        job, waiting = space.job, WaitingStep(self.own.state, space)
        while job.stage in (at.NEEDS_R, at.NEEDS_Q):
            (waiting.give_r if job.stage == at.NEEDS_R else waiting.give_q)(noise)
            commit([space.advancing(), waiting.remember])

    def _defer(self, space: Workspace, noise: Noise) -> None:
        work, job, samples = space.work, space.job, int(space.job.samples)
        error, target, weight = (
            tensor(work.tables[k, :samples]) for k in (at.RAW_ERROR, at.RAW_TARGET, at.RAW_WEIGHT)
        )
        self.own.step(
            Rows(error, tensor(work.J[: error.numel()]), target, weight), self.layout, noise
        )
        squares, total, effect = self.own.outcome()
        job.squares, job.weight = float(squares), float(total)
        job.taken, job.compiled = effect is not None, False
        if effect is not None:
            work.by_weight[at.DELTA] = effect.move.numpy()


def _batches(taped: TapedModel, size: int, *arrays: np.ndarray) -> Packed[runs.Batches]:
    return Packed(runs.Batches(taped.program, linearize_address(), size, *arrays))
