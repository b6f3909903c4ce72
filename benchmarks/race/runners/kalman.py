"""`ekf.fit`, several times in a row. Each run is twice as long, and goes on from the last.

A run that is cut short ends with Q still high, so the last one is sized to the time that is left.
"""

import torch
from torch import nn

import torch_ekf as ekf

from ..recorder import Recorder
from ..tasks import Task

_PRIMING = 0.2  # the share of a trajectory that takes no filter step
_MARGIN = 0.95  # the share of the budget that the runs are planned to fill


def run(
    task: Task,
    model: nn.Module,
    recorder: Recorder,
    *,
    steps: int,
    runs: int = 100,
    batch: int | None = None,
    trajectory: int | None = None,
    q: float | None = None,
    dtype: str = "float64",
    p0: float | None = None,
) -> None:
    kind = ekf.MultistreamEKF if task.recurrent else ekf.GEKF
    optimizer = kind(model, p0=p0, q=q and ekf.ErrorScaledQ(q), dtype=getattr(torch, dtype))
    shape = {"streams" if task.recurrent else "batch_size": batch, "trajectory": trajectory}
    samples = (batch or (16 if task.recurrent else 4)) / (1 - _PRIMING * task.recurrent)

    def report(history: ekf.History) -> bool:
        before, now = [0, *history.steps][-2:]
        return not recorder.tick(round(samples * (now - before)))

    for _ in range(runs):
        start = recorder.progress
        plan = {"steps": steps, "callback": report, "progress": False}
        ekf.fit(optimizer, task.inputs, task.targets, **plan, **shape)
        recorder.snapshot()
        if recorder.progress >= _MARGIN:
            return
        affordable = int(steps * (_MARGIN - recorder.progress) / (recorder.progress - start))
        if affordable < steps:
            return
        steps = 2 * steps if affordable >= 6 * steps else affordable
