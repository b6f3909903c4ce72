"""The clock of a run, which keeps snapshots of the weights to be scored afterwards."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

_SPACING = 1.04  # Ratio of successive snapshot times, and so the resolution of every timing.


class Snapshot(NamedTuple):
    wall: float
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
        self._due = 0.0
        self._wall_origin, self._cpu_origin = time.perf_counter(), time.process_time()

    @property
    def progress(self) -> float:
        """The share of the budget that is spent, for schedules."""
        return min(1.0, (time.process_time() - self._cpu_origin) / self.budget)

    def tick(self, samples: int) -> bool:
        """Count the samples differentiated since the last call; return whether time remains."""
        self._samples += samples
        progress = self.progress
        if progress >= self._due:
            self._due = progress * _SPACING
            self.snapshot()
        return progress < 1

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Report the enclosed time as compile time. The clock keeps running."""
        start = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - start

    @torch.no_grad()
    def snapshot(self) -> None:
        """Copy the weights, with the clock stopped."""
        wall = time.perf_counter() - self._wall_origin
        cpu = time.process_time() - self._cpu_origin
        weights = nn.utils.parameters_to_vector(self._model.parameters()).double()
        self.snapshots.append(Snapshot(wall, cpu, self._samples, weights))
        self._wall_origin = time.perf_counter() - wall
        self._cpu_origin = time.process_time() - cpu
