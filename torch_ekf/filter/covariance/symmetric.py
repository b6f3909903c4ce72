"""Upkeep of symmetric matrices, shaped (..., n, n)."""

from functools import partial

import torch
from torch import Tensor

from ..._commit import Writes

_PANEL = 256


def eigh(P: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues, and their vectors. It waits for the device, and MPS has no kernel."""
    values, vectors = torch.linalg.eigh(P.cpu() if P.is_mps else P)
    return values.to(P.device), vectors.to(P.device)


def mirror_(P: Tensor) -> Tensor:
    """Copy the lower triangle to the upper, a panel at a time so that P is never held twice."""
    for top in range(0, P.shape[-1], _PANEL):
        rows = slice(top, top + _PANEL)
        corner = P[..., rows, rows]
        corner.copy_(corner.tril() + corner.tril(-1).mT)
        if top:
            P[..., :top, rows] = P[..., rows, :top].mT
    return P


def fade_writes(P: Tensor, fade: Tensor) -> Writes:
    """P = D P D. Forgetting would grow any asymmetry without bound, so none is left."""
    by_row, by_column = fade[..., :, None], fade[..., None, :]
    return [partial(P.mul_, by_row), partial(P.mul_, by_column), partial(mirror_, P)]


def _rounding(P: Tensor) -> Tensor:
    """How far rounding alone can move an eigenvalue of each matrix."""
    largest = P.diagonal(dim1=-2, dim2=-1).abs().amax(-1, keepdim=True)
    limits = torch.finfo(P.dtype)
    return (largest * (4 * limits.eps * P.shape[-1] ** 0.5)).clamp_min(limits.tiny)


def is_definite_(P: Tensor) -> bool:
    """Whether every matrix is finite and semi-definite to rounding. P is overwritten."""
    P.diagonal(dim1=-2, dim2=-1).add_(_rounding(P))
    return bool(P.sum().isfinite() & (torch.linalg.cholesky_ex(P).info == 0).all())


def made_definite(P: Tensor) -> Tensor:
    """P with each eigenvalue replaced by its size, and kept clear of rounding.

    A negative eigenvalue shows how much has been lost in that direction. Setting it to zero
    would instead claim that the direction is known exactly.
    """
    P = P.nan_to_num(0, 0, 0)
    values, vectors = eigh(P)
    values = torch.maximum(values.abs(), 4 * _rounding(P))
    return mirror_((vectors * values[..., None, :]) @ vectors.mT)
