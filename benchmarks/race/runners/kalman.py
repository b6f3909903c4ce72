"""`ekf.fit`, several times in a row. Each run is twice as long, and goes on from the last."""

from torch import nn

import torch_ekf as ekf

from ..recorder import Recorder
from ..tasks import Task

_PRIMING = 0.2  # the share of a trajectory that takes no filter step


def run(
    task: Task,
    model: nn.Module,
    recorder: Recorder,
    *,
    steps: int,
    runs: int,
    batch: int,
    trajectory: int | None = None,
    q: float | None = None,
) -> None:
    kind = ekf.MultistreamEKF if task.recurrent else ekf.GEKF
    optimizer = kind(model, q=q and ekf.ErrorScaledQ(q))
    shape = {"streams" if task.recurrent else "batch_size": batch, "trajectory": trajectory}
    samples = batch / (1 - _PRIMING * task.recurrent)

    def report(history: ekf.History) -> bool:
        before, now = [0, *history.steps][-2:]
        return not recorder.tick(round(samples * (now - before)))

    for doubling in range(runs):
        if recorder.progress < 1:
            plan = {"steps": steps * 2**doubling, "callback": report, "progress": False}
            ekf.fit(optimizer, task.inputs, task.targets, **plan, **shape)
            recorder.snapshot()
