"""The clock of a run, which keeps snapshots of the weights to be scored afterwards."""

import time
from typing import NamedTuple

import torch
from torch import Tensor, nn

_SPACING = 1.06  # Ratio of successive snapshot times, and so the resolution of every timing.
_FIRST = 0.02  # Seconds before the first snapshot; each costs a free run of the test record.


class Snapshot(NamedTuple):
    cpu: float
    samples: int
    weights: Tensor


class Recorder:
    """Starts when it is made. A runner calls `tick` after each update, until that returns False."""

    def __init__(self, model: nn.Module, budget: float) -> None:
        self.budget = budget
        self.compile_seconds = 0.0
        self.snapshots: list[Snapshot] = []
        self._model = model
        self._samples = 0
        self._due = _FIRST / budget
        self._origin = time.process_time()

    @property
    def progress(self) -> float:
        """The share of the budget that is spent, for schedules."""
        return min(1.0, (time.process_time() - self._origin) / self.budget)

    def tick(self, samples: int) -> bool:
        """Count the samples differentiated since the last call; return whether time remains."""
        self._samples += samples
        progress = self.progress
        if progress >= self._due:
            self._due = progress * _SPACING
            self.snapshot()
        return progress < 1

    @torch.no_grad()
    def snapshot(self) -> None:
        """Copy the weights, with the clock stopped."""
        cpu = time.process_time() - self._origin
        weights = nn.utils.parameters_to_vector(self._model.parameters()).double()
        self.snapshots.append(Snapshot(cpu, self._samples, weights))
        self._origin = time.process_time() - cpu
