"""Time one runner on one task, then score its snapshots."""

import gc
import math
import os
from typing import Any

import torch

from .curves import Curve
from .recorder import Recorder
from .runners import RUNNERS
from .tasks import Score, Task, initial_model


def prepare_process() -> None:
    """Keep to one core, and pay PyTorch's one-off costs so that the first runner does not."""
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):
        # XLA and SciPy size their thread pools by themselves.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # The first optimizer of a process spends seconds on imports.
    torch.optim.SGD([torch.zeros(1, requires_grad=True)]).step()


def measure(
    runner: str, task: Task, score: Score, budget: float, seed: int, settings: dict[str, Any]
) -> Curve:
    run = RUNNERS[runner].load()
    if RUNNERS[runner].warms_up:
        spare = initial_model(task.name, seed)
        run(task, spare, Recorder(spare, 1e-9), **settings)
    model = initial_model(task.name, seed)
    gc.collect()
    recorder = Recorder(model, budget)
    run(task, model, recorder, **settings)
    recorder.snapshot()

    # A fresh network, as the runner may have changed the dtype or the storage of its own.
    scored = initial_model(task.name, seed).requires_grad_(False)
    errors = []
    for snapshot in recorder.snapshots:
        torch.nn.utils.vector_to_parameters(snapshot.weights, scored.parameters())
        errors.append(score(scored) if snapshot.weights.isfinite().all() else math.inf)
    return Curve(
        task=task.name,
        runner=runner,
        seed=seed,
        budget=budget,
        settings=settings,
        compile_seconds=recorder.compile_seconds,
        cpu=[snapshot.cpu for snapshot in recorder.snapshots],
        passes=[snapshot.samples / len(task.inputs) for snapshot in recorder.snapshots],
        error=[error if math.isfinite(error) else None for error in errors],
    )
