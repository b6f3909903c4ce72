"""Small helpers that the papers' experiments share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..studies import median

DOUBLE = torch.float64


def rmse(prediction: Tensor, target: Tensor) -> float:
    return math.sqrt(nn.functional.mse_loss(prediction.detach(), target))


def uniform_weights(net: nn.Module, low: float, high: float) -> nn.Module:
    for weight in net.to(DOUBLE).parameters():
        nn.init.uniform_(weight, low, high)
    return net


def free_run(net: nn.Module, inputs: Tensor) -> Tensor:
    """One `(time, inputs)` record from a zero state, with the weights frozen."""
    with torch.no_grad():
        return net(inputs[None])[0][0]


def median_curve(curves: Sequence[Sequence[float]]) -> list[float]:
    return [median(values) for values in zip(*curves, strict=True)]
