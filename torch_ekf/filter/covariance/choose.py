"""The form of P that the settings ask for."""

import numpy as np
from torch import Tensor

from ..settings import Settings
from . import memory
from .base import Covariance
from .blocks import Blocks, arrange
from .dense import Dense, Halving
from .low_rank import LowRank
from .sharded import Sharded, own_blocks
from .square_root import SquareRoot


def make_covariance(p0: Tensor, block_of: np.ndarray, settings: Settings) -> Covariance:
    def check(entries: int) -> None:
        memory.check_fits(len(p0), entries, p0.dtype, p0.device, settings.max_memory)

    if settings.rank is not None:
        check(len(p0) * (min(settings.rank, len(p0)) + 1))
        return LowRank(p0, settings.rank)
    order, sizes = arrange(block_of)
    check(
        sum(
            size * size for size in (sizes[own_blocks(sizes)] if settings.shard else sizes).tolist()
        )
    )
    if settings.shard:
        return Sharded(p0, order, sizes)
    if settings.form == "square_root":
        return SquareRoot(p0, order, sizes)
    sequential = settings.form == "sequential"
    if settings.halving:
        return Halving(p0, replayed=settings.compile)
    if settings.decoupling == "global":
        return Dense(p0, sequential, settings.compile)
    return Blocks(p0, order, sizes, sequential)
