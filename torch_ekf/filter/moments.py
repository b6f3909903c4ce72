"""Running moments of each output's error and target."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import constant, like

DECAY = 0.998  # per sample: a memory of about 500 samples


class Moments(NamedTuple):
    """Each is (outputs,). Stacked in this order, they are a memory that `track` goes on from."""

    power: Tensor  # the running mean of e²
    mass: Tensor  # corrects `power` for its start from nothing
    seen: Tensor  # the sum of the row weights
    mean: Tensor  # of the targets, as is the variance
    variance: Tensor
    recent: Tensor  # `power`, with a memory of at most an eighth of what has been seen


ROWS = len(Moments._fields)
POWER, MASS, SEEN, MEAN, VARIANCE, RECENT = range(ROWS)


def per_output(memory: Tensor | None, rows: int, error: Tensor) -> Tensor:
    """A (rows, outputs) memory to go with `error`: itself if it fits. A new width pools it."""
    if memory is None:
        return error.new_zeros(rows, error.shape[1])
    memory = like(memory, error)
    if memory.shape[1] != error.shape[1]:
        return memory.mean(1, keepdim=True).repeat(1, error.shape[1])
    return memory


def completed(saved: Tensor) -> Tensor:
    """A memory from a checkpoint. The first format had no RECENT."""
    if saved.ndim == 2 and len(saved) == RECENT:
        saved = torch.cat([saved, saved[POWER, None]])
    if saved.ndim != 2 or len(saved) != ROWS:
        raise ValueError(
            f"The checkpoint is damaged: its running moments are shaped {tuple(saved.shape)}."
        )
    return saved


def track(
    memory: Tensor,
    error: Tensor,
    target: Tensor,
    weight: Tensor | None,
    decay: float,
    unweighted: bool = False,
) -> Moments:
    """The moments after a (samples, outputs) batch. If `unweighted`, each weight is 0 or 1.

    With no `weight`, the batch is one sample that counts in full.
    """
    power, _, _, mean, variance, recent = memory[:ROWS]
    counts, keeps = memory[MASS : SEEN + 1], constant(error, decay, 1)[:, None]
    if weight is None:
        gains = constant(error, 1 - decay, 1)[:, None]
        squares, centre, spread = error[0].square(), target[0], None
    else:
        total = weight.sum(0)
        shares, keeps = (
            _ratio(weight, total),
            keeps ** (total if unweighted else weight.sign().sum(0)),
        )
        gains = torch.stack([1 - keeps[0], total])
        squares, centre = (shares * error.square()).sum(0), (shares * target).sum(0)
        spread = (shares * (target - centre).square()).sum(0)

    mass, seen = counts = gains.addcmul(keeps, counts)
    rate, share = gains / counts if weight is None else _ratio(gains, counts)
    rest, gap = 1 - share, centre - mean
    recent = squares.lerp(recent, keeps[0].minimum(rest**8))
    shift = share * gap
    variance = rest * variance.addcmul(shift, gap)
    variance = variance if spread is None else variance.addcmul_(share, spread)
    return Moments(power.lerp(squares, rate), mass, seen, mean + shift, variance, recent)


def _ratio(part: Tensor, whole: Tensor) -> Tensor:
    """0 for an output that has no rows."""
    return (part / whole).nan_to_num_(0)


def relative_error(moments: Moments) -> Tensor:
    """The mean over the outputs of min(1, power / variance)."""
    # A target that has not varied yet is taken to be standardised.
    flat = moments.variance <= 1e-12 * moments.mean.square()
    ratios = torch.where(flat, moments.power, moments.power / moments.variance).clamp_max_(1)
    return ratios[0] if len(ratios) == 1 else _ratio(ratios.sum(), moments.seen.count_nonzero())
