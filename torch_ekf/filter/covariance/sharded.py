"""A block-diagonal P whose blocks are dealt out over the ranks.

Every rank sees all the rows, and applies them to its own blocks. Whatever needs the whole of P is
a sum over the ranks, so every rank must ask for it.
"""

import numpy as np
import torch
from torch import Tensor

from .. import distributed
from . import gain
from .blocks import Blocks
from .gain import Correction


def own_blocks(sizes: np.ndarray) -> np.ndarray:
    """Sizes are sorted, so dealing in turn gives each rank a like share."""
    return np.arange(len(sizes)) % distributed.world_size() == distributed.rank()


class Sharded(Blocks):
    def __init__(self, p0: Tensor, order: np.ndarray, sizes: np.ndarray) -> None:
        self.all_order, self.all_sizes, self.own = order, sizes, own_blocks(sizes)
        super().__init__(p0, order[np.repeat(self.own, sizes)], sizes[self.own])
        self.published = p0.square()

    @property
    def largest_block(self) -> int:
        return int(self.all_sizes[-1])

    def variances(self, H: Tensor, HP: Tensor) -> Tensor:
        parts = distributed.differing(H) if distributed.world_size() > 1 else None
        if parts is None:
            return distributed.total(super().variances(H, HP))
        every = torch.cat(parts)  # `predict` was given other inputs on each rank
        summed = distributed.total(super().variances(every, self.multiply(every)))
        return summed.split([len(part) for part in parts])[distributed.rank()]

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        HP = self.multiply(H) if HP is None else HP
        L, sound = gain.factorize(distributed.total(HP @ H.T), noise)
        correction = gain.finish(gain.solve(L, HP), L, error, sound)
        both = distributed.total(torch.stack([correction.delta, correction.gain_squares()]))
        correction.delta, correction.gain = both[0], lambda: both[1]
        correction.sound = sound & (both[0] @ both[0] < gain.LARGEST_STEP)
        return correction

    def publish(self) -> None:
        """Share the norms now, so that one rank alone can read `stats`."""
        self.published = distributed.total(super().row_squares())

    def row_squares(self) -> Tensor:
        return self.published

    def diagonal(self) -> Tensor:
        return distributed.total(super().diagonal())

    def diagonal_after(self, correction: Correction) -> Tensor:
        if correction.V is None:
            return super().diagonal_after(correction)
        return distributed.total(super().diagonal() - correction.V.square().sum(0))

    def dense(self) -> Tensor:
        return distributed.total(super().dense())

    def is_definite(self) -> bool:
        return bool(distributed.total(self.entries.new_tensor([not super().is_definite()])) == 0)

    def _own_entries(self) -> Tensor:
        return torch.from_numpy(np.repeat(self.own, np.square(self.all_sizes)))

    def save(self) -> dict[str, Tensor]:
        """All the blocks, as `Blocks` saves them: any number of ranks can load that."""
        own = self._own_entries()
        entries = self.entries.new_zeros(len(own))
        entries[own] = self.entries
        return {"entries": distributed.total(entries)}

    def saved_shapes(self) -> dict[str, tuple[int | None, ...]]:
        return {"entries": (int(np.square(self.all_sizes).sum()),)}

    def load(self, saved: dict[str, Tensor]) -> None:
        self.entries.copy_(saved["entries"][self._own_entries()])

    def inherit(self, old: Blocks, source: Tensor) -> None:
        assert isinstance(old, Sharded)
        whole = Blocks(old.published, old.all_order, old.all_sizes)
        whole.load(old.save())
        super().inherit(whole, source)
