"""Running moments of each output's error and target."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import cpu as kernels
from .._tensors import Array, like, namespace

DECAY = 0.998  # per sample: a memory of about 500 samples
# Rows of the (ROWS, outputs) memory. MASS corrects POWER for its start from nothing. RECENT is
# POWER with a memory of at most an eighth of what has been seen.
ROWS = 6
POWER, MASS, SEEN, MEAN, VARIANCE, RECENT = range(ROWS)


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


def completed(saved: Tensor | None) -> Tensor | None:
    """A memory from a checkpoint. The first format had no RECENT."""
    if saved is not None and saved.ndim == 2 and len(saved) == RECENT:
        saved = torch.cat([saved, saved[POWER, None]])
    if saved is not None and (saved.ndim != 2 or len(saved) != ROWS):
        raise ValueError(
            f"The checkpoint is damaged: its running moments are shaped {tuple(saved.shape)}."
        )
    return saved


def track(
    memory: Array | None, error: Array, target: Array, weight: Array, decay: float
) -> tuple[Array, Any]:
    """The memory after a batch, and the mean over outputs of min(1, POWER / VARIANCE)."""
    memory = per_output(memory, ROWS, error)
    if type(error) is np.ndarray:
        out = np.empty_like(memory)
        return out, kernels.track(memory, error, target, weight, decay, out)

    power, mass, seen, mean, variance, recent = memory.unbind()
    tiny = torch.finfo(error.dtype).tiny
    total = weight.sum(0)
    shares = weight / total.clamp_min(tiny)
    fresh = 1 - decay ** weight.sign().sum(0)
    mass = mass + fresh * (1 - mass)
    squares = (shares * error.square()).sum(0)
    power = power.lerp(squares, fresh / mass.clamp_min(tiny))
    seen = seen + total
    share = total / seen.clamp_min(tiny)
    recent = recent.lerp(squares, fresh.maximum(1 - (1 - share) ** 8))
    shift = share * ((shares * target).sum(0) - mean)
    mean = mean + shift
    spread = (shares * (target - mean).square()).sum(0)
    variance = (variance + shift.square()).lerp(spread, share)
    # A target that has not varied yet is taken to be standardised.
    ratios = (power / variance.where(variance > 1e-12 * mean.square(), 1)).clamp_max(1)
    relative = ratios.sum() / seen.sign().sum().clamp_min(1)
    return torch.stack([power, mass, seen, mean, variance, recent]), relative
