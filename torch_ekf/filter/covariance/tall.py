"""Batches with more rows than weights, or too many to hold, at a cost linear in the rows."""

import torch
from torch import Tensor

from ..._commit import commit
from ..rows import Implicit
from .base import Covariance
from .gain import Correction, transposed_gain

FEW_ROWS = 32


def is_tall(covariance: Covariance, rows: int) -> bool:
    return rows > max(covariance.size, FEW_ROWS) and covariance.gains_from_compression()


def condition_compressed(
    covariance: Covariance, H: Tensor, error: Tensor, noise: Tensor
) -> Correction:
    """Rotate the whitened rows into n rows that say the same, for a block-diagonal P too."""
    n, root = covariance.size, noise.sqrt()[:, None]
    white = torch.cat([H, error[:, None]], 1).div_(root)
    triangle = torch.linalg.qr(white, mode="r").R
    rows, errors = triangle[:n, :n].contiguous(), triangle[:n, n].contiguous()
    correction = covariance.condition(rows, errors, torch.ones_like(errors))
    correction.white = torch.cat([correction.white, triangle[n, n:]])
    V, L = correction.V if correction.gain_root is None else correction.gain_root, correction.L

    def gain_squares() -> Tensor:
        assert V is not None
        assert L is not None
        rotation = torch.linalg.qr(white).Q[:, :n]
        return ((rotation / root) @ transposed_gain(V, L)).square().sum(0)

    correction.gain = gain_squares
    return correction


def condition_any(
    covariance: Covariance, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
) -> Correction:
    if is_tall(covariance, len(H)):
        return condition_compressed(covariance, H, error, noise)
    return covariance.condition(H, error, noise, HP)


def condition_in_pieces(
    covariance: Covariance, jacobian: Implicit, error: Tensor, noise: Tensor
) -> tuple[Covariance, Correction]:
    """Apply each piece to a copy of P, all at the same weights. Exact for a dense P.

    Returns the copy, and a correction that holds the whole step but no further downdate.
    """
    covariance, before, start = covariance.clone(), covariance.diagonal(), 0
    delta, gains = error.new_zeros(covariance.size), error.new_zeros(covariance.size)
    whites, sound = [], error.new_ones((), dtype=torch.bool)
    direction = None
    for H in jacobian.pieces():
        rows = slice(start, start + len(H))
        part = condition_any(covariance, H, error[rows] - H @ delta, noise[rows])
        commit(covariance.writes(part, None, None, part.sound))
        delta, sound = delta + part.delta, sound & part.sound
        whites.append(part.white)
        gains, start, direction = gains + part.gain_squares(), rows.stop, part.noise_direction
    whole = Correction(delta, torch.cat(whites), sound, noise_direction=direction)
    whole.gain, whole.shrink = lambda: gains, before - covariance.diagonal()
    return covariance, whole
