"""One dense P over all the weights."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ... import cpu as kernels
from ..._commit import Writes, assign
from ..._tensors import Array
from . import gain, symmetric
from .base import Covariance
from .gain import Correction

_PENDING = 32
_PANEL = 256


class Dense(Covariance):
    """P = matrix - UᵀU, where U is the first `held` rows of `pending`.

    A large P costs memory traffic, not arithmetic. Holding back the downdates and applying 32
    rows in one product leaves one read of the matrix a step.
    """

    stored = ("matrix", "pending")

    def __init__(self, p0: Tensor, sequential: bool = False) -> None:
        self.size, self.sequential = len(p0), sequential
        self.matrix = torch.diag_embed(p0)
        # A small P gains nothing from a long queue, and stays more exact without.
        self.pending = p0.new_zeros(min(_PENDING, self.size // 4), self.size)
        self.held = 0

    def start(self, p0: Tensor) -> None:
        self.matrix.diagonal().copy_(p0)

    def suits_kernels(self, rows: int) -> bool:
        # Beyond these sizes, BLAS blocks for the cache better, and can use several threads.
        small = rows <= 64 and rows * self.size**2 <= 2**24
        return rows == 1 or (small and not self.sequential)

    def multiply(self, H: Array) -> Array:
        if type(H) is np.ndarray:
            HP = np.empty(H.shape, H.dtype)
            kernels.dense_multiply(*self.views(), self.held, H, HP)
            return HP
        # P is symmetric, and BLAS streams a row-major matrix faster from the left.
        HP = (self.matrix @ H[0])[None] if len(H) == 1 else H @ self.matrix
        if self.held:
            U = self.pending[: self.held]
            HP.addmm_(H @ U.T, U, alpha=-1)
        return HP

    def condition(self, H: Array, error: Array, noise: Array, HP: Array = None) -> Correction:
        HP = self.multiply(H) if HP is None else HP
        if self.sequential and len(H) > 1:
            return gain.condition_in_turn(H, HP, error, noise, lambda x: x.sum(1, keepdim=True))
        return gain.condition(H, HP, error, noise)

    def writes(self, correction: Correction, q: Array, fade: Tensor | None) -> Writes:
        P, pending, held, V = self.matrix, self.pending, self.held, correction.V
        V = pending[:0].clone() if V is None else V
        rows, room = len(V), pending.shape[0]
        if type(V) is np.ndarray:
            write = partial(kernels.dense_commit, *self.views(), held, V, q)
            held = held + rows if held + rows <= room else rows if rows <= room else 0
            return [write, assign(self, held=held)]
        writes: Writes = []
        at_once = rows >= room or fade is not None
        if held and (at_once or held + rows > room):
            writes.append(partial(P.addmm_, pending[:held].T, pending[:held], alpha=-1))
            held = 0
        if at_once:
            writes.append(partial(P.addmm_, V.T, V, alpha=-1))
        else:
            writes.append(partial(pending[held : held + rows].copy_, V))
            held += rows
        if fade is not None:
            writes += symmetric.fade_writes(P, fade)
        return [*writes, partial(P.diagonal().add_, q), assign(self, held=held)]

    def _rows(self, rows: slice) -> Tensor:
        U = self.pending[: self.held]
        return torch.addmm(self.matrix[rows], U[:, rows].T, U, alpha=-1)

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal() - self.pending[: self.held].square().sum(0)

    def dense(self) -> Tensor:
        return symmetric.mirror_(self._rows(slice(None)))

    def row_squares(self) -> Tensor:
        panels = (self._rows(slice(top, top + _PANEL)) for top in range(0, self.size, _PANEL))
        return torch.cat([panel.square_().sum(1) for panel in panels])

    def inherit(self, old: "Dense", source: Tensor) -> None:
        kept = (source >= 0).nonzero()[:, 0].to(self.matrix.device)
        source = source[source >= 0].to(self.matrix.device)
        self.matrix[kept[:, None], kept] = old.dense()[source[:, None], source]

    def is_definite(self) -> bool:
        return symmetric.is_definite_(self.dense())

    def repair(self) -> None:
        vars(self).update(matrix=symmetric.made_definite(self.dense()), held=0, _views=([], []))

    def save(self) -> dict[str, Tensor]:
        return {"matrix": self.matrix.clone(), "pending": self.pending[: self.held].clone()}

    def saved_shapes(self) -> dict[str, tuple[int | None, ...]]:
        return {"matrix": (self.size, self.size), "pending": (None, self.size)}

    def load(self, saved: dict[str, Tensor]) -> None:
        self.matrix.copy_(saved["matrix"])
        pending, self.held = saved["pending"].to(self.matrix), 0
        if len(pending) > len(self.pending):
            self.matrix.addmm_(pending.T, pending, alpha=-1)
        else:
            self.held = len(pending)
            self.pending[: self.held] = pending


class Halving(Dense):
    """The recursion of Rubio, Lughofer, Angelov et al., which is not the textbook's.

    With s = R + H P Hᵀ, the downdate divides by s + H P Hᵀ, so one step at most halves the
    variance of an output. The weights move by P_new Hᵀ s⁻¹ e, where P_new includes Q.
    """

    def suits_kernels(self, rows: int) -> bool:
        return rows == 1

    def condition(self, H: Array, error: Array, noise: Array, HP: Array = None) -> Correction:
        HP = self.multiply(H) if HP is None else HP
        HPH = HP @ H.T
        if type(H) is np.ndarray:  # for one row, this is the textbook's step with R raised to s
            s = noise + HPH[0]
            correction = gain.condition(H, HP, error, s)
            correction.sound = bool(correction.sound and s[0] > 0)
            if correction.sound:
                correction.nis = correction.nis * (1 + HPH[0, 0] / s[0])
                correction.noise_direction = (error / s) @ H
            return correction
        L, sound = gain.factorize(HPH, noise)
        wider, also_sound = gain.factorize(2 * HPH, noise)
        V = gain.solve(wider, HP)
        correction = gain.finish(
            gain.solve(L, HP - HPH @ gain.transposed_gain(V, wider)), L, error, sound & also_sound
        )
        weights_of_rows = torch.cholesky_solve(error[:, None], L)[:, 0]
        correction.gain_root, correction.V = correction.V, V
        correction.noise_direction = weights_of_rows @ H
        return correction
