"""Products with a symmetric matrix that meet little more than its lower triangle.

A panel is some rows as far as the diagonal, with the whole of the square corner that they have on
it. It stays in a processor's cache between its two uses, which halves the memory traffic.
"""

import math
from functools import partial

from torch import Tensor

from ..._commit import Writes
from .symmetric import mirror_

_NUMBERS = 2**18  # in a panel


def _spans(size: int) -> list[tuple[int, int]]:
    spans, top = [], 0
    while top < size:
        height = (math.isqrt(top * top + 4 * _NUMBERS) - top) // 2
        spans.append((top, top := min(size, top + max(8, height // 8 * 8))))
    return spans


def multiply(H: Tensor, P: Tensor) -> Tensor:
    """H P."""
    HP, spans, strides = H.new_zeros(H.shape), _spans(len(P)), P.stride()
    x, y, add = (H[0], HP[0], Tensor.addmv_) if len(H) == 1 else (H.T, HP.T, Tensor.addmm_)
    heights = [end - top for top, end in spans]
    # The views come first: between the products, which empty the caches, they take thrice as long.
    products = []
    for (top, end), own_x, own_y in zip(spans, x.split(heights), y.split(heights), strict=True):
        start = P.storage_offset() + top * strides[0]
        products.append((y[:end], P.as_strided((end, end - top), strides[::-1], start), own_x))
        products.append((own_y, P.as_strided((end - top, top), strides, start), x[:top]))
    for product in products:
        add(*product)
    return HP


def downdate_writes(P: Tensor, V: Tensor) -> Writes:
    """P -= VᵀV. The corners are left exactly symmetric, so that mirroring P changes no result."""
    writes: Writes = []
    for top, end in _spans(len(P)):
        panel = P[top:end, :end]
        writes.append(partial(panel.addmm_, V[:, top:end].T, V[:, :end], alpha=-1))
        writes.append(partial(mirror_, panel[:, top:]))
    return writes
