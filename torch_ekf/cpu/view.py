"""A compiled step that is waiting, as a schedule in Python sees it."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..filter import moments
from ..filter.moments import Moments
from ..filter.noise import Noise, process_noise
from ..filter.rows import Screened
from ..filter.state import INDEX, LEVEL, State
from ..filter.view import Step, too_early
from .blas import Reals
from .kernels import work as at
from .workspace import Workspace, tensor


class WaitingStep(Step):
    """Each tensor is copied from the workspace when it is first read."""

    def __init__(self, state: State, space: Workspace) -> None:
        self._state, self._work, self._job = state, space.work, space.job
        self._one_layer = space.one_layer
        self._remembered = []
        self._clipped = False

    def _copy(self, array: Reals) -> Tensor:
        return tensor(array, self._work.P.dtype)

    def _table(self, which: int) -> Reals:
        return self._work.tables[which, : self._job.samples]

    @cached_property
    def error(self) -> Tensor:  # type: ignore[override]
        return self._copy(self._table(at.ERROR))

    @cached_property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self._copy(self._table(at.WEIGHT))

    @cached_property
    def _target(self) -> Tensor:  # type: ignore[override]
        return self._copy(self._table(at.TARGET))

    @cached_property
    def _rows(self) -> Screened:  # type: ignore[override]
        scale, used = self._copy(self._table(at.SCALE)), self._job.used
        H = scale.new_zeros(scale.numel(), self._work.H.shape[1])
        H.numpy()[self._work.places[:used]] = self._work.H[:used]
        return Screened(
            self.error, self._target, self.weight, scale, self._by_row(at.INNOVATION), H
        )

    def _by_row(self, which: int) -> Tensor:
        table, used = np.zeros(self._table(at.ERROR).shape, self._work.P.dtype), self._job.used
        table.flat[self._work.places[:used]] = self._work.by_row[which, :used]
        return torch.from_numpy(table)

    @property
    def index(self) -> int:
        return int(self._work.ledger[INDEX])

    @property
    def progress(self) -> float | None:
        return float(self._job.progress) if self._state.planned else None

    @property
    def samples(self) -> float:
        return int(self._job.good) / self._work.tables.shape[2]

    @cached_property
    def _samples(self) -> Tensor:
        return self._copy(np.array(self.samples))

    @cached_property
    def _moments(self) -> Moments:
        if self._clipped:
            return super()._moments
        return Moments(*self._copy(self._work.drafts[0, :LEVEL]))

    @property
    def running_error(self) -> Tensor:
        if self._clipped:
            return self._moments.power
        return self._copy(self._work.drafts[0, moments.POWER])

    @property
    def relative_error(self) -> Tensor:
        return (
            super().relative_error
            if self._clipped
            else self._copy(np.array(self._job.relative_error))
        )

    @property
    def hph(self) -> Tensor:
        return self._by_row(at.HPH)

    @property
    def delta(self) -> Tensor:
        return self._by_weight(at.DELTA, "delta")

    @property
    def variance(self) -> Tensor:
        return self._by_weight(at.VARIANCE, "variance")

    def _by_weight(self, which: int, name: str) -> Tensor:
        if self._job.stage != at.NEEDS_Q:
            raise too_early(name)
        return self._copy(self._work.by_weight[which])

    @cached_property
    def _level_by_output(self) -> Tensor:
        if self._level is None:  # the kernel gave R
            return self._copy(self._work.drafts[0, LEVEL])
        return super()._level_by_output

    def _is_idle(self) -> bool:
        return False

    def _clip(self, bound: float | Tensor) -> None:
        super()._clip(bound)
        self._clipped = True

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._job.samples, self._work.tables.shape[2]

    def _extremes(self, values: Tensor) -> tuple[float, float]:
        array = values.numpy()
        return (array.item(),) * 2 if array.size == 1 else (array.min(), array.max())

    def remember(self) -> None:
        """Once the step is done, write the memories of any built-in schedules that Python ran."""
        for memory, value in self._remembered if self._job.stage == at.DONE else ():
            memory.copy_(value)

    def give_r(self, noise: Noise) -> None:
        r, draft = noise.r._evaluate(self), self._work.drafts[0]
        self._note_level(r)
        self._table(at.NOISE)[:] = r if isinstance(r, float) else r.numpy()
        level = self._level.numpy() if isinstance(self._level, Tensor) else self._level
        draft[LEVEL] = level.mean(0) if isinstance(level, np.ndarray) and level.ndim == 2 else level
        if self._clipped:
            self._table(at.ERROR)[:] = self.error.numpy()
            draft[:LEVEL] = torch.stack(self._moments).numpy()
            self._job.relative_error = float(self.relative_error)

    def give_q(self, noise: Noise) -> None:
        q = process_noise(self, noise.sources)
        self._work.by_weight[at.Q] = 0.0 if q is None else q.numpy()
