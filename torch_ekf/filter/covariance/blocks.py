"""A block-diagonal P. Blocks of one size are handled together, and all share one S."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._commit import Writes, write_where
from ..._tensors import zeroed_unless
from . import gain, symmetric
from .base import Covariance
from .gain import Correction


def arrange(block_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights in order of block size, then block; and the sizes of the blocks in that order."""
    sizes = np.bincount(block_of)
    return np.lexsort((block_of, sizes[block_of])), np.sort(sizes[sizes > 0])


class Blocks(Covariance):
    """`entries` holds the blocks one after another; `order` lists the weights they cover."""

    stored = ("entries",)

    def __init__(
        self, p0: Tensor, order: np.ndarray, sizes: np.ndarray, sequential: bool = False
    ) -> None:
        self.size, self.sequential = len(p0), sequential
        self.host_order, self.sizes = order, sizes
        distinct, counts = np.unique(sizes, return_counts=True)
        self.classes = list(zip(counts.tolist(), distinct.tolist(), strict=True))
        self.order = torch.from_numpy(order).to(p0.device)
        self.entries = p0.new_zeros(int(np.square(sizes).sum()))
        self.start(p0, p0.new_ones((), dtype=torch.bool))

    def start(self, p0: Tensor, fresh: Tensor) -> None:
        for blocks, columns in self.stacks():
            write_where(fresh, blocks.diagonal(dim1=1, dim2=2), p0[columns])()

    def stacks(self, entries: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """By size: a (count, size, size) view of the blocks, and their (count, size) weights."""
        entries = self.entries if entries is None else entries
        column = at = 0
        for count, size in self.classes:
            blocks = entries[at : at + count * size * size].view(count, size, size)
            yield blocks, self.order[column : column + count * size].view(count, size)
            column, at = column + count * size, at + count * size * size

    def matrices(self) -> Iterator[tuple[Tensor, Tensor]]:
        """As `stacks`, but always blocks of P itself, whatever is stored."""
        return self.stacks()

    def spread(self, parts: list[Tensor], *leading: int) -> Tensor:
        """Per-block values, each (*leading, count, size), back in the order of the weights."""
        out = self.entries.new_zeros(*leading, self.size)
        if not parts:
            return out
        return out.index_copy_(-1, self.order, torch.cat([p.flatten(-2) for p in parts], -1))

    @property
    def largest_block(self) -> int:
        return self.classes[-1][1] if self.classes else 0

    def multiply(self, H: Tensor) -> Tensor:
        parts = [torch.bmm(by_block(H, own), P).transpose(0, 1) for P, own in self.stacks()]
        return self.spread(parts, len(H))

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        HP = self.multiply(H) if HP is None else HP
        if self.sequential and len(H) > 1:
            return gain.condition_in_turn(H, HP, error, noise, self._block_sums)
        return gain.condition(H, HP, error, noise)

    def gains_from_compression(self) -> bool:
        return not self.sequential

    def _block_sums(self, rows: Tensor) -> Tensor:
        parts = [rows[:, own] for _, own in self.stacks()]
        return self.spread([p.sum(2, keepdim=True).expand_as(p) for p in parts], len(rows))

    def writes(
        self, correction: Correction, q: Tensor | None, fade: Tensor | None, taken: Tensor
    ) -> Writes:
        V = None if correction.V is None else zeroed_unless(taken, correction.V)
        writes: Writes = [
            partial(P.baddbmm_, zeroed_unless(taken, left), zeroed_unless(taken, right), alpha=-1)
            for P, left, right in correction.downdates
        ]
        for P, own in self.stacks():
            if V is not None:
                part = by_block(V, own)
                writes.append(partial(P.baddbmm_, part.mT, part, alpha=-1))
            if fade is not None:
                writes += symmetric.fade_writes(P, fade[own])
            if q is not None:
                writes.append(partial(P.diagonal(dim1=1, dim2=2).add_, of_blocks(q, own)))
        return writes

    def diagonal(self) -> Tensor:
        return self.spread([P.diagonal(dim1=1, dim2=2) for P, _ in self.matrices()])

    def dense(self) -> Tensor:
        out = self.entries.new_zeros(self.size, self.size)
        for P, own in self.matrices():
            out[own[:, :, None], own[:, None, :]] = P
        return symmetric.mirror_(out)

    def row_squares(self) -> Tensor:
        return self.spread([torch.linalg.vector_norm(P, dim=2) ** 2 for P, _ in self.matrices()])

    def submatrices(self, index: Tensor) -> Tensor:
        """P[index[g]][:, index[g]] for each g."""
        sizes = torch.from_numpy(self.sizes).to(index.device)
        block = torch.repeat_interleave(sizes)
        place = torch.arange(len(block), device=index.device) - (sizes.cumsum(0) - sizes)[block]
        start = (sizes.square().cumsum(0) - sizes.square())[block] + place * sizes[block]
        where = self.order.argsort()[index]
        same = block[where][:, :, None] == block[where][:, None, :]
        entries = torch.cat([P.flatten() for P, _ in self.matrices()])
        return entries[(start[where][:, :, None] + place[where][:, None, :]) * same] * same

    def inherited(self, old: "Blocks", source: Tensor) -> Iterator[Tensor]:
        source = source.to(self.order.device)
        for P, own in self.matrices():
            kept = source[own] >= 0
            known = old.submatrices(source[own].clamp_min(0))
            yield known.where(kept[:, :, None] & kept[:, None, :], P)

    def inherit(self, old: "Blocks", source: Tensor) -> None:
        for (P, _), known in zip(self.stacks(), self.inherited(old, source), strict=True):
            P.copy_(known)

    def is_definite(self) -> bool:
        return all(symmetric.is_definite_(P.clone()) for P, _ in self.stacks())

    def repair(self) -> None:
        for P, _ in self.stacks():
            P.copy_(symmetric.made_definite(P))

    def top_eigenpair(self) -> tuple[float, Tensor]:
        top, vector = -torch.inf, self.entries.new_zeros(self.size)
        for P, own in self.matrices():
            values, vectors = symmetric.eigh(P)
            best = values[:, -1].argmax()
            if values[best, -1] > top:
                top = float(values[best, -1])
                vector.zero_()[own[best]] = vectors[best, :, -1]
        return top, vector


def by_block(rows: Tensor, own: Tensor) -> Tensor:
    """(m, n) rows as (count, m, size)."""
    return rows.index_select(1, own.flatten()).view(len(rows), *own.shape).transpose(0, 1)


def of_blocks(q: Tensor, own: Tensor) -> Tensor:
    return q[own] if q.numel() > 1 else q
