"""Adam on mini-batches, with a cosine decay that ends with the budget.

Given `steps`, a first decay takes only so many, for a good model soon. A second takes the rest.
"""

import math

import torch
from torch import nn

from ..recorder import Recorder
from ..tasks import Task
from ._batches import Batches, samples_in


def run(
    task: Task,
    model: nn.Module,
    recorder: Recorder,
    *,
    lr: float,
    batch: int,
    steps: int = 0,
    washout: int = 0,
    length: int = 1,
    dtype: str = "float32",
) -> None:
    batches = Batches(task, model, dtype, washout, length)
    # The gradient shrinks by orders of magnitude, which the default beta2 is slow to follow.
    optimizer = torch.optim.Adam(model.parameters(), lr, betas=(0.9, 0.99), fused=True)
    restart = 0.0
    for step, (x, y) in enumerate(batches.shuffled(batch)):
        if step < steps:
            done, restart = step / steps, min(recorder.progress, 0.999)
        else:
            done = (recorder.progress - restart) / (1 - restart)
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * done)) / 2
        optimizer.zero_grad()
        nn.functional.mse_loss(batches.network(x), y).backward()
        # One unstable sub-sequence must not wreck the moments.
        if not task.recurrent or nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimizer.step()
        if not recorder.tick(samples_in(x)):
            return
