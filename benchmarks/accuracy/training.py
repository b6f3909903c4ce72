"""The same network, batches and cost under the filter and under Adam."""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..datasets import Rows

LOSSES = {
    "squared": functional.mse_loss,
    "cross_entropy": functional.cross_entropy,
    "binary_cross_entropy": functional.binary_cross_entropy_with_logits,
    "entropic": lambda z, y: -((1 + y * z) / 2).clamp_min(1e-7).log().mean(),
}


def mlp(widths: Sequence[int], activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


class Problem(NamedTuple):
    train: Rows
    test: Rows
    net: nn.Module  # untrained; each run takes a copy
    cost: str
    batch: int
    steps: int

    def start(self) -> nn.Module:
        return copy.deepcopy(self.net)

    def batches(self) -> list[Tensor]:
        """The rows of each step, shuffled anew for each epoch."""
        size, draws = len(self.train.x), torch.Generator().manual_seed(0)
        epochs = range(math.ceil(self.steps * self.batch / size))
        order = torch.cat([torch.randperm(size, generator=draws) for _ in epochs])
        return list(order.split(self.batch)[: self.steps])

    def loss(self, net: nn.Module) -> float:
        with torch.no_grad():
            loss = LOSSES[self.cost](net(self.test.x), self.test.y).item()
        return math.inf if math.isnan(loss) else loss

    def by_adam(self, rate: float) -> nn.Module:
        net, (x, y) = self.start(), self.train
        optimizer = torch.optim.Adam(net.parameters(), rate, fused=True)
        for rows in self.batches():
            optimizer.zero_grad()
            LOSSES[self.cost](net(x[rows]), y[rows]).backward()
            optimizer.step()
        return net
