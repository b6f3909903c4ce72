"""Which block of P each weight belongs to."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..jacobian.layout import Layout

BlockNumbers = NDArray[np.int64]

# What follows the owning module in a name: a parametrization's path, or nn.RNN's layer number.
_NAME = re.compile(r"(.*?)\.?(?:parametrizations\.\w+\.)?[^.]*?(_l\d+(?:_reverse)?)?")


def _unnamed_layers(parameters: list[Tensor]) -> Iterator[int]:
    """Without names, a layer is a matrix and the vectors after it, or nn.RNN's two of each."""
    layer, shapes = -1, [(p.ndim > 1, p.shape[:1]) for p in parameters]
    for i, (is_matrix, rows) in enumerate(shapes):
        pattern = [(True, rows), (True, rows), (False, rows), (False, rows)]
        feedback = i > 0 and shapes[i - 1 : i + 3] == pattern
        bias = i > 0 and not is_matrix and rows == shapes[i - 1][1]
        layer += not (feedback or bias)
        yield layer


def blocks_of(layout: Layout, decoupling: str | int, names: dict[int, str]) -> BlockNumbers:
    """A block number for each weight. `names` holds the parameters' names, by id."""
    if isinstance(decoupling, int):
        return np.arange(layout.size) // decoupling
    if decoupling == "weight":
        return np.arange(layout.size)
    block_of = np.zeros(layout.size, np.int64)
    if decoupling == "group":
        for block, span in enumerate(layout.spans):
            block_of[span] = block
    elif decoupling in ("layer", "node"):
        first: dict[object, int] = {}
        count = 0
        for p, guess in zip(layout.parameters, _unnamed_layers(layout.parameters), strict=True):
            name = _NAME.fullmatch(names[id(p)]) if id(p) in names else None
            nodes = len(p) if decoupling == "node" and p.ndim else 1
            key = (name.groups() if name else guess, nodes)
            if key not in first:
                first[key], count = count, count + nodes
            start = layout.offsets[id(p)]
            own = np.repeat(np.arange(nodes), p.numel() // nodes)
            block_of[start : start + p.numel()] = first[key] + own
    return block_of
