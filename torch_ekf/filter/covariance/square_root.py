"""P = F Fᵀ, block by block. No rounding of F can make P indefinite."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._commit import Writes, write_where
from . import gain, symmetric
from .blocks import Blocks, by_block, of_blocks
from .gain import Correction


def absorb(F: Tensor, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Carlson's update of (count, size, size) factors by (count, size) rows of unit noise.

    Returns the new factors, P h and h P h + 1. It subtracts no two variances, so a vast p0
    loses no digits.
    """
    a = h[:, None] @ F
    after = 1 + a.square().cumsum(2)
    before = torch.cat([torch.ones_like(a[..., :1]), after[..., :-1]], 2)
    sums = (F * a).cumsum(2)
    new = F * (before / after).sqrt()
    new[..., 1:] -= sums[..., :-1] * (a / before.sqrt() / after.sqrt())[..., 1:]
    return new, sums[..., -1], after[:, 0, -1]


def widen(F: Tensor, q: Tensor) -> Tensor:
    """An upper triangular factor of F Fᵀ + diag(q). Cubic in the block size."""
    root = torch.diag_embed((torch.zeros_like(F[:, 0]) + q).sqrt())
    stacked = torch.cat([F.mT, root], 1).flip(2)
    return torch.linalg.qr(stacked, mode="r").R.mT.flip(1, 2)


class SquareRoot(Blocks):
    """`entries` holds the factors. A global P is the case of one block."""

    can_degrade = False

    def start(self, p0: Tensor, fresh: Tensor) -> None:
        super().start(p0.sqrt(), fresh)

    def matrices(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((F @ F.mT, own) for F, own in self.stacks())

    def multiply(self, H: Tensor) -> Tensor:
        parts = [(by_block(H, own) @ F @ F.mT).transpose(0, 1) for F, own in self.stacks()]
        return self.spread(parts, len(H))

    def variances(self, H: Tensor, HP: Tensor) -> Tensor:
        parts = [(by_block(H, own) @ F).square().sum((0, 2)) for F, own in self.stacks()]
        return torch.stack(parts).sum(0)

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        if len(self.sizes) == 1:
            correction, factors = self._condition_whole(H, error, noise)
        else:
            correction, factors = self._condition_blocks(H, error, noise)
        entries = torch.cat([F.flatten() for F in factors])
        correction.sound = correction.sound & entries.sum().isfinite()
        correction.posterior = (entries.where(correction.sound, self.entries),)
        return correction

    def _condition_whole(
        self, H: Tensor, error: Tensor, noise: Tensor
    ) -> tuple[Correction, list[Tensor]]:
        F, columns, variances = self.entries.view(1, self.size, self.size), [], []
        for h in H / noise.sqrt()[:, None]:
            F, column, variance = absorb(F, h[None])
            columns.append(column / variance.sqrt())
            variances.append(variance)
        V, pivots = torch.cat(columns), torch.cat(variances) * noise
        L = gain.factor_in_turn(H, V, pivots)
        return gain.finish(V, L, error, pivots.isfinite().all()), [F]

    def _condition_blocks(
        self, H: Tensor, error: Tensor, noise: Tensor
    ) -> tuple[Correction, list[Tensor]]:
        """To each block, what the other blocks leave uncertain is more measurement noise."""
        roots = [by_block(H, own) @ F for F, own in self.stacks()]
        shares = torch.cat([A @ A.mT for A in roots])
        L, sound = gain.factorize(shares.sum(0), noise)
        others = torch.zeros_like(shares)  # summed, since total minus own could be indefinite
        others[1:] += shares[:-1].cumsum(0)
        others[:-1] += shares[1:].flip(0).cumsum(0).flip(0)
        diagonal = others.diagonal(dim1=1, dim2=2)
        diagonal += noise + gain.jitter(H) * diagonal
        whiteners = torch.linalg.cholesky_ex(others).L.split([len(A) for A in roots])
        factors = []
        for (F, own), whitener in zip(self.stacks(), whiteners, strict=True):
            white = torch.linalg.solve_triangular(whitener, by_block(H, own), upper=False)
            factors.append(F)
            for h in white.unbind(1):
                factors[-1] = absorb(factors[-1], h)[0]
        return gain.finish(gain.solve(L, self.multiply(H)), L, error, sound), factors

    def writes(
        self, correction: Correction, q: Tensor | None, fade: Tensor | None, taken: Tensor
    ) -> Writes:
        entries = (correction.posterior or [self.entries])[0].clone()
        for F, own in self.stacks(entries):
            if fade is not None:
                F *= fade[own][:, :, None]
            if q is not None:
                F.copy_(widen(F, of_blocks(q, own)))
        return [write_where(taken, self.entries, entries)]

    def diagonal_after(self, correction: Correction) -> Tensor:
        if correction.posterior is None:
            return super().diagonal_after(correction)
        return self.spread([F.square().sum(2) for F, _ in self.stacks(*correction.posterior)])

    def diagonal(self) -> Tensor:
        return self.spread([F.square().sum(2) for F, _ in self.stacks()])

    def dense(self) -> Tensor:
        # Rounded outwards: F Fᵀ is definite, and its nearest floats need not be.
        P = super().dense()
        P.diagonal().mul_(1 + 2 * self.largest_block * torch.finfo(P.dtype).eps)
        return P

    def inherit(self, old: Blocks, source: Tensor) -> None:
        for (F, _), known in zip(self.stacks(), self.inherited(old, source), strict=True):
            F.copy_(torch.linalg.cholesky(symmetric.made_definite(known)))

    def is_definite(self) -> bool:
        return bool(self.entries.sum().isfinite())
