"""The measurement update, given H P. Every form of P shares it.

With S = H P Hᵀ + R = L Lᵀ and V = L⁻¹ H P, the step is Vᵀ L⁻¹ e and the downdate is VᵀV,
which is symmetric by construction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

LARGEST_STEP = 1e37  # of its squared norm


@dataclass(slots=True)
class Correction:
    """What a measurement would do. Nothing has been written yet."""

    delta: Tensor  # (n,)
    white: Tensor  # L⁻¹ e
    sound: Tensor  # False if S had no factor or delta overflowed; then the rest is not used
    V: Tensor | None = None  # (m, n)
    L: Tensor | None = None  # (m, m)
    posterior: tuple[Tensor, ...] | None = None  # what is stored, for forms that subtract no VᵀV
    downdates: Sequence[tuple[Tensor, Tensor, Tensor]] = ()  # blocks -= left @ right, in place of V
    noise_direction: Tensor | None = None  # delta grows by Q times this
    gain: Callable[[], Tensor] | None = None  # for forms where `gain_squares` needs other sums
    shrink: Tensor | None = None  # the diagonal of VᵀV, where V is not formed
    gain_root: Tensor | None = None  # stands in for V in Kᵀ = L⁻ᵀ V, where the two differ

    def gain_squares(self) -> Tensor:
        """The squared norm of each weight's row of K."""
        if self.gain:
            return self.gain()
        root = self.V if self.gain_root is None else self.gain_root
        assert root is not None
        assert self.L is not None
        return transposed_gain(root, self.L).square().sum(0)


def transposed_gain(V: Tensor, L: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L.T, V, upper=True)


def jitter(H: Tensor) -> float:
    """The share added to the diagonal of H P Hᵀ, so duplicate rows survive a vanishing R."""
    return 4 * (len(H) - 1) * torch.finfo(H.dtype).eps


def _root(S: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    return S.sqrt(), (noise * 0.25 < S)[0, 0]


def factorize(HPH: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of S, and whether it is one that a definite P could give."""
    if len(HPH) == 1:
        return _root(HPH + noise, noise)
    S = HPH + torch.diag_embed(noise.add(HPH.diagonal().abs(), alpha=jitter(HPH)))
    L, failed = torch.linalg.cholesky_ex(S)
    # No pivot of S is below R's, unless P has lost its definiteness.
    return L, (failed == 0) & (L.diagonal().square() > 0.25 * noise).all()


def solve(L: Tensor, right: Tensor) -> Tensor:
    return right / L if len(L) == 1 else torch.linalg.solve_triangular(L, right, upper=False)


def finish(V: Tensor, L: Tensor, error: Tensor, sound: Tensor) -> Correction:
    white = solve(L, error[:, None])[:, 0]
    delta = V.T @ white
    return Correction(delta, white, sound & (delta @ delta < LARGEST_STEP), V, L)


def condition(H: Tensor, HP: Tensor, error: Tensor, noise: Tensor) -> Correction:
    """All rows at once."""
    factor, sound = (
        _root(noise.addmm(HP, H.T), noise) if len(H) == 1 else factorize(HP @ H.T, noise)
    )
    return finish(solve(factor, HP), factor, error, sound)


def condition_in_turn(
    H: Tensor, HP: Tensor, error: Tensor, noise: Tensor, block_sums: Callable[[Tensor], Tensor]
) -> Correction:
    """One row at a time, each against the P that the rows before it left.

    `block_sums` replaces each entry of a row by the sum over its block.
    """
    V, slack = torch.zeros_like(HP), jitter(H) * (HP * H).sum(1).abs()
    variances = []
    for j, h in enumerate(H):
        column = HP[j] - (block_sums(V[:j] * h) * V[:j]).sum(0)
        variances.append(column @ h + noise[j] + slack[j])
        V[j] = column / variances[-1].sqrt()
    pivots = torch.stack(variances)
    return finish(V, factor_in_turn(H, V, pivots), error, (pivots > 0.25 * noise).all())


def factor_in_turn(H: Tensor, V: Tensor, pivots: Tensor) -> Tensor:
    """The L with which `finish` takes from each error what the rows before it explained."""
    return (H @ V.T).tril(-1) + torch.diag_embed(pivots.sqrt())
