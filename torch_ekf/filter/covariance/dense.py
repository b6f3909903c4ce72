"""One dense P over all the weights."""

import copy
from array import array
from functools import partial

import torch
from torch import Tensor

from ..._commit import Writes, commit, write_where
from ..._tensors import readable, zeroed_unless
from . import gain, panels, symmetric
from .base import Covariance
from .gain import Correction

_PENDING = 32
_PANEL = 256
_QUEUED_FROM = 1024  # weights. Below that P is in the cache, and launches cost more than traffic
HELD, EXTENT = range(2)
WHOLE, TRIANGLE, PANELS = range(3)  # the extent: how much of the matrix is up to date


class Dense(Covariance):
    """P = matrix - UᵀU, where U is the first `held` rows of `pending`.

    A large P costs memory traffic, not arithmetic. Holding back the downdates and applying 32
    rows in one product leaves one read of the matrix a step. The host counts those rows, so a
    step that `queues` cannot be replayed.
    """

    stored = ("matrix", "pending")

    def __init__(self, p0: Tensor, sequential: bool = False, replayed: bool = False) -> None:
        self.size, self.sequential = len(p0), sequential
        self.queues = self.size >= _QUEUED_FROM and not replayed
        self.lower = torch.diag_embed(p0)  # only this triangle is sure to be up to date
        # A small P gains nothing from a long queue, and stays more exact without.
        self.pending = p0.new_zeros(min(_PENDING, self.size // 4), self.size)
        self.marks = array("q", [0, WHOLE])  # by HELD and EXTENT; the CPU engine shares them

    def start(self, p0: Tensor, fresh: Tensor) -> None:
        write_where(fresh, self.lower.diagonal(), p0)()

    @property
    def reference(self) -> Tensor:
        return self.lower

    @property
    def is_lower_only(self) -> bool:
        return self.marks[EXTENT] != WHOLE

    @property
    def matrix(self) -> Tensor:
        if self.is_lower_only:
            symmetric.mirror_(self.lower)
            self.marks[EXTENT] = WHOLE
        return self.lower

    @property
    def held(self) -> int:
        return self.marks[HELD]

    def _holding(self, rows: int) -> partial[None]:
        return partial(self.marks.__setitem__, HELD, rows)

    def _in_panels(self) -> bool:
        """A GPU, or several threads, are quicker at one large product."""
        return self.queues and readable(self.lower) and torch.get_num_threads() == 1

    def _panels(self) -> Tensor:
        return self.lower if self.marks[EXTENT] == PANELS else self.matrix

    def multiply(self, H: Tensor) -> Tensor:
        HP = panels.multiply(H, self._panels()) if self._in_panels() else H @ self.matrix
        if self.held:
            U = self.pending[: self.held]
            HP.addmm_(H @ U.T, U, alpha=-1)
        return HP

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        HP = self.multiply(H) if HP is None else HP
        if self.sequential and len(H) > 1:
            return gain.condition_in_turn(H, HP, error, noise, lambda x: x.sum(1, keepdim=True))
        return gain.condition(H, HP, error, noise)

    def writes(
        self, correction: Correction, q: Tensor | None, fade: Tensor | None, taken: Tensor
    ) -> Writes:
        in_panels, pending, held = fade is None and self._in_panels(), self.pending, self.held
        P = self._panels() if in_panels else self.matrix

        def downdate(U: Tensor) -> Writes:
            if not in_panels:
                return [partial(P.addmm_, U.T, U, alpha=-1)]
            return [partial(self.marks.__setitem__, EXTENT, PANELS), *panels.downdate_writes(P, U)]

        V = zeroed_unless(taken, pending[:0] if correction.V is None else correction.V)
        rows, room = len(V), len(pending) if self.queues and fade is None else 0
        writes: Writes = []
        if held and (rows >= room or held + rows > room):
            writes += downdate(pending[:held])
            held = 0
        if rows >= room:
            writes += downdate(V)
        else:
            writes.append(partial(pending[held : held + rows].copy_, V))
            held += rows
        if fade is not None:
            writes += symmetric.fade_writes(P, fade)
        if q is not None:
            writes.append(partial(P.diagonal().add_, q))
        return [*writes, self._holding(held)]

    def adoption(self, twin: "Dense", taken: Tensor) -> Writes:
        U = twin.pending[: twin.held]
        whole = twin.matrix.addmm_(U.T, U, alpha=-1)
        return [
            write_where(taken, self.matrix, whole),
            partial(self.pending.masked_fill_, taken, 0),
        ]

    def clone(self) -> "Dense":
        twin = copy.copy(self)
        twin.lower, twin.pending = self.matrix.clone(), self.pending.clone()
        twin.marks = copy.copy(self.marks)
        return twin

    def _rows(self, rows: slice) -> Tensor:
        U = self.pending[: self.held]
        return torch.addmm(self.matrix[rows], U[:, rows].T, U, alpha=-1)

    def diagonal(self) -> Tensor:
        return self.lower.diagonal() - self.pending[: self.held].square().sum(0)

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
        commit([partial(self.lower.copy_, symmetric.made_definite(self.dense())), self._holding(0)])

    def save(self) -> dict[str, Tensor]:
        return {"matrix": self.matrix.clone(), "pending": self.pending[: self.held].clone()}

    def saved_shapes(self) -> dict[str, tuple[int | None, ...]]:
        return {"matrix": (self.size, self.size), "pending": (None, self.size)}

    def load(self, saved: dict[str, Tensor]) -> None:
        self.matrix.copy_(saved["matrix"])
        pending, self.marks[HELD] = saved["pending"].to(self.matrix), 0
        if len(pending) > len(self.pending):
            self.matrix.addmm_(pending.T, pending, alpha=-1)
        else:
            self.pending[: len(pending)] = pending
            self.marks[HELD] = len(pending)


class Halving(Dense):
    """The recursion of Rubio, Lughofer, Angelov et al., which is not the textbook's.

    With s = R + H P Hᵀ, the downdate divides by s + H P Hᵀ, so one step at most halves the
    variance of an output. The weights move by P_new Hᵀ s⁻¹ e, where P_new includes Q.
    """

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        HP = self.multiply(H) if HP is None else HP
        HPH = HP @ H.T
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
