"""Adam on mini-batches, with a cosine decay that ends with the budget."""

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
    washout: int = 0,
    length: int = 1,
    dtype: str = "float32",
) -> None:
    batches = Batches(task, model, dtype, washout, length)
    # The gradient shrinks by orders of magnitude, which the default beta2 is slow to follow.
    optimizer = torch.optim.Adam(model.parameters(), lr, betas=(0.9, 0.99), fused=True)
    for x, y in batches.shuffled(batch):
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * recorder.progress)) / 2
        optimizer.zero_grad()
        nn.functional.mse_loss(batches.network(x), y).backward()
        # One unstable sub-sequence must not wreck the moments.
        if not task.recurrent or nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimizer.step()
        if not recorder.tick(samples_in(x)):
            return
