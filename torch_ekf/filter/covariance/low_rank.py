"""P⁻¹ = diagonal + low rank, after Chang et al. 2023 (arXiv 2305.19535). Linear in n."""

import torch
from torch import Tensor

from ..._commit import Writes, write_where
from . import gain, symmetric
from .base import Covariance
from .gain import Correction


def _capacitance(W: Tensor, scale: Tensor) -> Tensor:
    """The Cholesky factor of I + W diag(scale) Wᵀ."""
    gram = (W * scale) @ W.T
    gram.diagonal().mul_(1 + gain.jitter(gram)).add_(1)
    return torch.linalg.cholesky_ex(gram).L


def _downdate(precision: Tensor, W: Tensor) -> Tensor:
    """The U in P = diag(1 / precision) - UᵀU, by Woodbury's identity."""
    return gain.solve(_capacitance(W, 1 / precision), W).div_(precision)


class LowRank(Covariance):
    """P⁻¹ = diag(precision) + WᵀW, where `factor` is W, shaped (rank, n)."""

    stored = ("precision", "factor")
    can_degrade = False

    def __init__(self, p0: Tensor, rank: int) -> None:
        self.size = len(p0)
        self.precision = 1 / p0
        self.factor = p0.new_zeros(min(rank, self.size), self.size)

    def start(self, p0: Tensor, fresh: Tensor) -> None:
        write_where(fresh, self.precision, 1 / p0)()

    def multiply(self, H: Tensor) -> Tensor:
        W, scaled = self.factor, H / self.precision
        overlap = torch.cholesky_solve(W @ scaled.T, _capacitance(W, 1 / self.precision))
        return torch.addmm(H, overlap.T, W, alpha=-1, out=scaled).div_(self.precision)

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        correction = super().condition(H, error, noise, HP)
        stacked = torch.cat([self.factor, H])
        stacked[len(self.factor) :].div_(noise.sqrt()[:, None])
        stacked[len(self.factor) :].masked_fill_(~correction.sound, 0)
        # The SVD of a wide matrix, through its small Gram matrix. Eigenvalues rise.
        directions = symmetric.eigh((stacked @ stacked.T).nan_to_num(0, 0, 0))[1].T
        cut = (directions[: len(H)] @ stacked).square_().sum(0)
        correction.posterior = self.precision + cut, directions[len(H) :] @ stacked
        return correction

    def writes(
        self, correction: Correction, q: Tensor | None, fade: Tensor | None, taken: Tensor
    ) -> Writes:
        precision, W = correction.posterior or (self.precision, self.factor)
        if fade is not None:
            precision, W = precision / fade.square(), W / fade
        if q is not None:  # P + Q has this form too, exactly
            shrink = 1 / (1 + q * precision)
            precision, W = precision * shrink, gain.solve(_capacitance(W, q * shrink), W * shrink)
        return [write_where(taken, self.precision, precision), write_where(taken, self.factor, W)]

    def diagonal_after(self, correction: Correction) -> Tensor:
        if correction.posterior is None:
            return super().diagonal_after(correction)
        precision, W = correction.posterior
        return 1 / precision - _downdate(precision, W).square_().sum(0)

    def diagonal(self) -> Tensor:
        return 1 / self.precision - _downdate(self.precision, self.factor).square_().sum(0)

    def dense(self) -> Tensor:
        U = _downdate(self.precision, self.factor)
        return symmetric.mirror_(torch.diag_embed(1 / self.precision).addmm_(U.T, U, alpha=-1))

    def row_squares(self) -> Tensor:
        U, plain = _downdate(self.precision, self.factor), 1 / self.precision
        squares = plain * (plain - 2 * U.square().sum(0)) + ((U @ U.T @ U) * U).sum(0)
        return squares.clamp_min(0)

    def inherit(self, old: "LowRank", source: Tensor) -> None:
        kept = (source >= 0).nonzero()[:, 0].to(self.precision.device)
        source = source[source >= 0].to(self.precision.device)
        rank = min(len(self.factor), len(old.factor))
        self.precision[kept] = old.precision[source]
        self.factor[:rank, kept] = old.factor[-rank:, source]

    def is_definite(self) -> bool:
        return bool(
            (self.precision > 0).all() & (self.precision.sum() + self.factor.sum()).isfinite()
        )
