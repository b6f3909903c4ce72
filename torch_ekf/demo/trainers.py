"""The filter with its default settings, and Adam for a given time."""

import copy
import gc
import math
import sys
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from ..optim import MultistreamEKF
from ..training import History, fit
from .options import CommandError
from .problem import Problem

_SNAPSHOTS = 12
# Adam's settings, tuned for the simulated plant on other records than the demo's.
_RATE, _BETAS, _BATCH = 0.1, (0.9, 0.9), 64
_PRIMING, _SCORED = 15, 10  # the two parts of a window: the plant forgets its state in the first


@dataclass
class Run:
    """A training run. It keeps copies of the weights, so that scoring them is not timed."""

    name: str
    net: nn.Module
    steps: int = 0
    seconds: float = 0.0
    snapshots: list[tuple[float, dict[str, Any]]] = field(default_factory=list)

    def note(self, steps: int, seconds: float) -> None:
        self.steps, self.seconds = steps, seconds
        self.snapshots.append((seconds, copy.deepcopy(self.net.state_dict())))

    def curve(self, problem: Problem) -> tuple[list[float], list[float]]:
        """Seconds of training, and the test RMSE of the first output, at a dozen times."""
        twin, seconds, errors = copy.deepcopy(self.net), [], []
        last = len(self.snapshots) - 1
        for index in sorted({round(last * (i / _SNAPSHOTS) ** 2) for i in range(_SNAPSHOTS + 1)}):
            twin.load_state_dict(self.snapshots[index][1])
            seconds.append(self.snapshots[index][0])
            errors.append(float(problem.rmse(problem.simulate(twin, from_rest=True))[0]))
        return seconds, errors


def train_filter(net: nn.Module, problem: Problem, steps: int) -> tuple[Run, History]:
    u, y, weight = problem.training_data()
    try:
        # One step on a copy loads or compiles the kernels, which is not training time.
        with torch.random.fork_rng([]):
            fit(MultistreamEKF(copy.deepcopy(net)), u, y, weight=weight, steps=1, progress=False)
    except MemoryError as error:
        raise CommandError(f"Choose a smaller --model. {error}") from None
    run = Run("EKF", net)
    gc.collect()  # compiling leaves much garbage, and no run should be charged for it
    history = fit(
        MultistreamEKF(net),
        u,
        y,
        weight=weight,
        steps=steps,
        callback=lambda history: run.note(history.steps[-1], history.seconds[-1]),
        progress=sys.stderr.isatty(),
    )
    return run, history


def train_adam(name: str, net: nn.Module, problem: Problem, seconds: float) -> Run:
    """Truncated BPTT on a record without gaps. The rate decays to zero as the time runs out."""
    u, y, _ = problem.training_data()
    optimizer, run = torch.optim.Adam(net.parameters(), _RATE, _BETAS), Run(name, net)
    windows_u, windows_y = (part.unfold(0, _PRIMING + _SCORED, 1).mT for part in (u, y))
    gc.collect()
    started, elapsed, steps = time.perf_counter(), 0.0, 0
    while elapsed < seconds:
        optimizer.param_groups[0]["lr"] = _RATE * (1 + math.cos(math.pi * elapsed / seconds)) / 2
        starts = torch.randint(len(windows_u), (_BATCH,))
        optimizer.zero_grad()
        error = net(windows_u[starts])[0] - windows_y[starts]
        error[:, _PRIMING:].square().mean().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        steps, elapsed = steps + 1, time.perf_counter() - started
        if elapsed >= seconds * min(1, (len(run.snapshots) + 1) / 50):
            run.note(steps, elapsed)
    return run
