"""Running moments of each output's error and target."""

from typing import Any

import numpy as np
import torch

from .. import cpu as kernels
from .._tensors import Array, like, namespace

DECAY = 0.998  # per sample: a memory of about 500 samples
# Rows of the (5, outputs) memory. MASS corrects POWER for its start from nothing.
POWER, MASS, SEEN, MEAN, VARIANCE = range(5)


def per_output(memory: Array | None, rows: int, error: Array) -> Array:
    """`memory`, shaped (rows, outputs), to go with `error`. A change of width pools it."""
    if memory is None:
        return (
            like(np.zeros((rows, error.shape[1])), error)
            if type(error) is np.ndarray
            else (error.new_zeros(rows, error.shape[1]))
        )
    memory = like(memory, error)
    if memory.shape[1] != error.shape[1]:
        memory = memory.mean(1)[:, None] + namespace(error).zeros_like(error[:1])
    return memory


def track(
    memory: Array | None, error: Array, target: Array, weight: Array, decay: float
) -> tuple[Array, Any]:
    """The memory after a batch, and the mean over outputs of min(1, POWER / VARIANCE)."""
    memory = per_output(memory, 5, error)
    if type(error) is np.ndarray:
        out = np.empty_like(memory)
        return out, kernels.track(memory, error, target, weight, decay, out)

    power, mass, seen, mean, variance = memory.unbind()
    tiny = torch.finfo(error.dtype).tiny
    total = weight.sum(0)
    shares = weight / total.clamp_min(tiny)
    fresh = 1 - decay ** weight.sign().sum(0)
    mass = mass + fresh * (1 - mass)
    power = power.lerp((shares * error.square()).sum(0), fresh / mass.clamp_min(tiny))
    seen = seen + total
    share = total / seen.clamp_min(tiny)
    shift = share * ((shares * target).sum(0) - mean)
    mean = mean + shift
    spread = (shares * (target - mean).square()).sum(0)
    variance = (variance + shift.square()).lerp(spread, share)
    # A target that has not varied yet is taken to be standardised.
    ratios = (power / variance.where(variance > 1e-12 * mean.square(), 1)).clamp_max(1)
    relative = ratios.sum() / seen.sign().sum().clamp_min(1)
    return torch.stack([power, mass, seen, mean, variance]), relative
