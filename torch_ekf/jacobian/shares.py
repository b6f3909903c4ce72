"""Each sample's share of a weight's gradient, at the autograd node where the weight enters.

A node's backward pass sums over the leading dimensions of its result, which hold the samples. A
rule here takes the same products and leaves that sum out.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

Node: TypeAlias = torch.autograd.graph.Node
Shape: TypeAlias = tuple[int, ...]
# (columns, *leading, *rest) -> (samples, columns, uses, *rest), for a number of leading dimensions
Arrange: TypeAlias = Callable[[Tensor, int], Tensor]


class Rule(NamedTuple):
    leading: int  # dimensions of the node's result that the weight is shared across
    # From the result's cotangents, (columns, *result), to (samples, columns, *weight)
    share: Callable[[Tensor, Arrange], Tensor]


def _saved(node: Node, name: str) -> Any:
    return getattr(node, f"_saved_{name}")


def _summed(parts: Tensor) -> Tensor:
    return parts.squeeze(2) if parts.shape[2] == 1 else parts.sum(2)


def _spread(result: Shape, weight: Shape, slope: Callable[[Tensor], Tensor] | None) -> Rule:
    """A weight that is broadcast. `slope` turns the result's cotangent into the operand's."""
    padded = (1,) * (len(result) - len(weight)) + weight
    leading = next((i for i, size in enumerate(padded) if size != 1), len(padded))
    same = padded[leading:] == result[leading:]

    def share(G: Tensor, arrange: Arrange) -> Tensor:
        parts = _summed(arrange(slope(G) if slope else G, leading))
        return parts if same else parts.sum_to_size(*parts.shape[:2], *padded[leading:])

    return Rule(leading, share)


def _pointwise(node: Node, slot: int, result: Shape, weight: Shape) -> Rule:
    # Called outside the engine, such a node leaves its result broadcast.
    return _spread(result, weight, lambda G: node(G)[slot])  # type: ignore[operator]


def _added(node: Node, slot: int, result: Shape, weight: Shape) -> Rule:
    return _spread(result, weight, None)


def product_input(node: Node) -> Tensor | None:
    """What a matrix product multiplied its weight by. None for any other node."""
    name = {"AddmmBackward0": "mat1", "MmBackward0": "self"}.get(node.name())
    return None if name is None else _saved(node, name)


def _product(node: Node, name: str) -> Rule:
    def share(G: Tensor, arrange: Arrange) -> Tensor:
        u, slopes = arrange(_saved(node, name)[None], 1), arrange(G.view(*G.shape[:2], -1), 1)
        # Made transposed, as nn.Linear's weight is laid out.
        return (slopes.mT * u if u.shape[2] == 1 else slopes.mT @ u).mT

    return Rule(1, share)


def _addmm(node: Node, slot: int, result: Shape, weight: Shape) -> Rule | None:
    if slot == 0:
        return _spread(result, weight, None)
    return _product(node, "mat1") if slot == 2 else None


def _mm(node: Node, slot: int, result: Shape, weight: Shape) -> Rule | None:
    return _product(node, "self") if slot == 1 else None


def _convolution(node: Node, slot: int, result: Shape, weight: Shape) -> Rule | None:
    if slot != 1:
        return _spread(result, _by_channel(result), None) if slot else None
    names = ("stride", "padding", "dilation", "transposed", "output_padding", "groups")

    def share(G: Tensor, arrange: Arrange) -> Tensor:
        settings = [_saved(node, name) for name in names]
        backward = torch.ops.aten.convolution_backward

        def one(g: Tensor, x: Tensor) -> Tensor:
            return backward(g, x, _saved(node, "weight"), None, *settings, [False, True, False])[1]

        x = arrange(_saved(node, "input")[None], 1)[:, 0]
        return torch.func.vmap(torch.func.vmap(one, (0, None)))(arrange(G, 1), x)

    return Rule(1, share)


def _by_channel(result: Shape) -> Shape:
    return result[1], *[1] * (len(result) - 2)


def _normalised(result: Shape, slot: int, shape: Shape, unit: Callable[[], Tensor]) -> Rule | None:
    """The gain and bias of a normalisation, whose input is `unit()` once it is normalised."""
    return _spread(result, shape, (lambda G: G * unit()) if slot == 1 else None) if slot else None


def _layer_norm(node: Node, slot: int, result: Shape, weight: Shape) -> Rule | None:
    get = partial(_saved, node)
    return _normalised(
        result, slot, weight, lambda: (get("input") - get("result1")) * get("result2")
    )


def _group_norm(node: Node, slot: int, result: Shape, weight: Shape) -> Rule | None:
    def unit() -> Tensor:
        return torch.group_norm(
            _saved(node, "input"), _saved(node, "group"), eps=_saved(node, "eps")
        )

    return _normalised(result, slot, _by_channel(result), unit)


def _batch_norm(node: Node, slot: int, result: Shape, weight: Shape) -> Rule | None:
    def unit() -> Tensor:
        given = [_saved(node, name) for name in ("input", "running_mean", "running_var")]
        return torch.nn.functional.batch_norm(*given, eps=_saved(node, "eps"))  # type: ignore[arg-type, misc]

    return (
        None if _saved(node, "training") else _normalised(result, slot, _by_channel(result), unit)
    )


def _embedding(node: Node, slot: int, result: Shape, weight: Shape) -> Rule:
    def share(G: Tensor, arrange: Arrange) -> Tensor:
        slopes = arrange(G, len(result) - 1)
        labels = arrange(_saved(node, "indices")[None], len(result) - 1).long()[..., None]
        table = G.new_zeros(*slopes.shape[:2], *weight)
        table.scatter_add_(2, labels.expand_as(slopes), slopes)
        if 0 <= (padding := _saved(node, "padding_idx")) < weight[0]:
            table[:, :, padding] = 0
        return table

    return Rule(len(result) - 1, share)


_POINTWISE = ("Add", "Sub", "Mul", "Div", "Pow", "Where", "Maximum", "Minimum", "PreluKernel")
_RULES: dict[str, Callable[[Node, int, Shape, Shape], Rule | None]] = {
    **dict.fromkeys((*_POINTWISE, "Addcmul", "Addcdiv"), _pointwise),
    "Expand": _added,
    "Addmm": _addmm,
    "Mm": _mm,
    "Mv": _mm,
    "Convolution": _convolution,
    "NativeLayerNorm": _layer_norm,
    "NativeGroupNorm": _group_norm,
    "NativeBatchNorm": _batch_norm,
    "Embedding": _embedding,
}


def shape_at(node: Node, output: int = 0) -> Shape:
    """The shape of a tensor that the node's forward pass gave."""
    return tuple(node._input_metadata[output].shape)


def rules_for(
    node: Node, operands: dict[int, tuple[Node, int]], samples: int
) -> list[tuple[Shape, Rule]] | None:
    """Each operand's shape and rule. None unless each is shared across a multiple of `samples`."""
    make = _RULES.get(type(node).__name__.partition("Backward")[0])
    if make is None:
        return None
    result, rules = shape_at(node), []
    for slot, edge in operands.items():
        rule = make(node, slot, result, shape := shape_at(*edge))
        if rule is None or not (uses := math.prod(result[: rule.leading])) or uses % samples:
            return None
        rules.append((shape, rule))
    return rules
