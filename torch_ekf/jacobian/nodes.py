"""The Jacobian of linear layers as its two factors: each layer's inputs u, and its slopes ψ."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..filter.covariance.blocks import Blocks
from .functional import pull_rows
from .layout import Layout
from .recorded import Build


class Place(NamedTuple):
    columns: Tensor  # (units, size): each node's weights
    entry: int  # where the layer's blocks start in `Blocks.entries`


def trained_layers(model: nn.Module, layout: Layout) -> list[nn.Linear]:
    """The linear layers that have a trained weight, once for each name that they go by."""
    return [
        m
        for _, m in model.named_modules(remove_duplicate=False)
        if isinstance(m, nn.Linear) and id(m.weight) in layout.offsets
    ]


def places(layers: Sequence[nn.Linear], layout: Layout, P: Blocks) -> list[Place] | None:
    """Where each layer is in P. None unless the layers' nodes are exactly P's blocks."""
    order, sizes = P.host_order.tolist(), P.sizes.tolist()
    blocks: dict[tuple[int, ...], tuple[int, int]] = {}  # by weights: place in order, and entry
    at = entry = 0
    for size in sizes:
        blocks[tuple(order[at : at + size])] = at, entry
        at, entry = at + size, entry + size * size
    found = []
    for layer in layers:
        own = [p for p in (layer.weight, layer.bias) if p is not None]
        if any(id(p) not in layout.offsets for p in own):
            return None
        spans = [(layout.offsets[id(p)], p.numel() // len(p)) for p in own]
        nodes = [
            tuple(start + unit * width + i for start, width in spans for i in range(width))
            for unit in range(len(layer.weight))
        ]
        starts, size = [blocks.pop(node, (-1, -1)) for node in nodes], len(nodes[0])
        at, entry = starts[0]
        if at < 0 or any(start != at + unit * size for unit, (start, _) in enumerate(starts)):
            return None
        found.append(Place(P.order[at : at + len(nodes) * size].view(-1, size), entry))
    return None if blocks else found


def factors(build: Build, weights: Sequence[Tensor], x: Tensor) -> tuple[Tensor, ...]:
    """A stock module's output for (samples, inputs), then each trained layer's u and ψ."""
    model, trained = build(weights), {id(w) for w in weights}
    layers = [m for m in model.modules() if isinstance(m, nn.Linear) and id(m.weight) in trained]
    nudges: dict[nn.Module, Tensor] = {}
    seen: dict[nn.Module, Tensor] = {}

    def tap(layer: nn.Module, given: tuple[Tensor, ...], drive: Tensor) -> Tensor:
        seen[layer] = given[0]
        return drive + nudges[layer]

    # The samples are independent, so one backward pass gives one output's slopes for them all.
    def summed(*zeros: Tensor) -> tuple[Tensor, list[Tensor]]:
        nudges.update(zip(layers, zeros, strict=True))
        y = model(x)
        return y.sum(0), [y, *(seen[layer] for layer in layers)]

    for layer in layers:
        layer._forward_hooks = {0: tap}  # this copy's own: the table that it came with is shared
    zeros = [x.new_zeros(len(x), layer.out_features) for layer in layers]
    total, pull, (y, *inputs) = torch.func.vjp(summed, *zeros, has_aux=True)  # type: ignore[misc]
    parts = [y]
    for layer, u, slopes in zip(layers, inputs, pull_rows(total, pull), strict=True):
        parts += (
            functional.pad(u, (0, int(layer.bias is not None)), value=1.0),
            slopes.movedim(0, 1),
        )
    return tuple(parts)
