"""What a step did: its counts for the ledger, and its figures for `stats`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import constant, reduced
from .rows import Screened, Verdict


class Effect(NamedTuple):
    taken: Tensor  # False if the step was masked, and then the rest means nothing
    used: Tensor  # a (samples, outputs) mask
    noise: Tensor  # R, (samples, outputs)
    move: Tensor  # of the weights
    q: Tensor | None
    white: Tensor  # the whitened errors, whose squares sum to eᵀ S⁻¹ e
    gain_squares: Callable[[], Tensor]  # of each weight's row of K


class Outcome(NamedTuple):
    squares: Tensor  # the weighted sum of the squared errors
    weight: Tensor  # the sum of the weights
    effect: Effect | None

    @classmethod
    def of(cls, rows: Screened, effect: Effect | None) -> "Outcome":
        weighted = rows.error if rows.innovation is rows.error else rows.weight * rows.error
        return cls(
            weighted.flatten() @ rows.error.flatten(), reduced(Tensor.sum, rows.weight), effect
        )


def tally(verdict: Verdict, sound: Tensor | None, gating: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the step counts, whether it moves anything, and what it adds to the ledger.

    `sound` says whether S had a factor. It is None for a filter that stands still.
    """
    good, used, bad = verdict
    if sound is None:
        counted = taken = dropped = good.new_zeros(())
    else:
        active = reduced(Tensor.any, used)
        taken = active & sound
        dropped = active ^ taken
        counted = good.any() & ~dropped if gating else taken
    lost = good <= dropped if bad is None else torch.where(used, dropped, bad)
    increments = [
        counted,
        constant(good, 1)[0],
        reduced(Tensor.any, lost),
        reduced(Tensor.sum, lost),
        dropped,
    ]
    if gating:
        gated = (good ^ used).sum()
        increments += [(gated > 0) & ~(used.any() ^ dropped), gated]
    return counted, taken, torch.stack(increments)
