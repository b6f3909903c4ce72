"""A live graph's Jacobian at a cost that is linear in the batch.

If the samples are independent, one backward pass carries one column of the output for them all,
as far as the nodes where the weights enter. There each sample's share is formed on its own.
Nothing in a graph says that the samples are independent, or where they lie in a tensor. So a
pass with uneven seeds finds where they lie, and must then come out as the result predicts.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge
from torch.nn import functional

from . import backward, shares
from .backward import BUDGET, agree, inputs_first, join, probe, tolerance
from .shares import Node, Rule

Edge: TypeAlias = tuple[Node, int]


class _Entry(NamedTuple):
    """Where a tensor that depends on the weights alone meets the samples."""

    node: Node
    edge: Edge
    shape: shares.Shape  # of that tensor
    rule: Rule


class _UnsuitedError(RuntimeError):
    """The graph has to be differentiated in another way."""


def _find(
    root: Node, places: dict[int, int], samples: int
) -> tuple[list[_Entry], dict[Node, set[int]]]:
    """The entries, and the weights under each node that depends on weights alone."""
    entries: list[_Entry] = []
    weights: dict[Node, set[int]] = {}
    batched: set[Node | None] = set()
    for node, edges in inputs_first(root):
        if not edges:
            place = places.get(id(getattr(node, "variable", None)))
            if place is not None:
                weights[node] = {place}
            continue
        own = {
            slot: (n, nr) for slot, (n, nr) in enumerate(edges) if n is not None and n in weights
        }
        if own and (rules := shares.rules_for(node, own, samples)):
            entries += [
                _Entry(node, edge, *rule) for edge, rule in zip(own.values(), rules, strict=True)
            ]
            batched.add(node)
        elif any(n in batched for n, _ in edges):
            if own:
                raise _UnsuitedError(f"There is no rule for the weights of {node.name()}.")
            batched.add(node)
        elif own:
            weights[node] = set().union(*(weights[n] for n, _ in own.values()))
    if root not in batched:
        raise _UnsuitedError("No weight is shared across the samples.")
    return entries, weights


@lru_cache(8)
def _seeds(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    return probe(torch.empty(shape, dtype=dtype, device="cpu"))


def _arranged(samples: int, inner: int, parts: Tensor, leading: int) -> Tensor:
    """See `shares.Arrange`. Flattened, the leading dimensions are (outer, samples, inner)."""
    columns, rest = len(parts), parts.shape[1 + leading :]
    if columns == 1 and math.prod(parts.shape[1 : 1 + leading]) == samples:
        return parts.reshape(samples, 1, 1, *rest)
    parts = parts.reshape(columns, -1, samples, inner, *rest).movedim(2, 0)
    return parts.flatten(2, 3)


def _inner(entry: _Entry, G: Tensor, probed: Tensor, seeds: Tensor, hint: int) -> int:
    """Find the arrangement in which each sample's seeds explain its part of the probe."""
    samples, leading = len(seeds), entry.rule.leading
    uses = math.prod(probed.shape[:leading]) // samples
    if uses == 1:
        return 1
    bound = tolerance(G.dtype) * probed.norm()
    for inner in dict.fromkeys([hint, uses, *range(1, uses)]):
        if uses % inner == 0:
            parts, seen = (
                _arranged(samples, inner, g, leading).flatten(2) for g in (G, probed[None])
            )
            if (seeds[:, None].to(parts) @ parts - seen).norm() <= bound:
                return inner
    raise _UnsuitedError("The samples are not independent.")


def _columns(output: Tensor, samples: int, ends: Sequence[Tensor | GradientEdge]) -> list[Tensor]:
    """Each end's cotangents, (columns, *its shape): one for each column of the output."""
    width = output.numel() // samples
    pull = partial(torch.autograd.grad, output, ends, retain_graph=True)  # type: ignore[arg-type]
    if width == 1:
        return [G[None] for G in pull(torch.ones_like(output))]
    basis = torch.eye(width, dtype=output.dtype, device=output.device)
    seeds = basis[:, None].expand(-1, samples, -1).reshape(width, *output.shape)
    return list(pull(seeds, is_grads_batched=True))


def _to_weights(
    shared: dict[Edge, Tensor], under: dict[Node, set[int]], weights: Sequence[Tensor]
) -> Iterator[tuple[int, Tensor]]:
    """Carry (rows, *shape) shares on to the weights, through whatever was made of those."""
    further = {}
    for (node, nr), share in shared.items():
        if hasattr(node, "variable"):
            yield min(under[node]), share
        else:
            further[GradientEdge(node, nr)] = share
    if further:
        places = sorted(set().union(*(under[edge.node] for edge in further)))
        pull = partial(
            torch.autograd.grad, list(further), [weights[i] for i in places], retain_graph=True
        )  # type: ignore[arg-type]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about operations that vmap runs in a loop
            parts = torch.func.vmap(pull)(list(further.values()))
        yield from zip(places, parts, strict=True)


def _confirm(rows: Tensor, seeds: Tensor, probed: Tensor) -> None:
    """Hold each column to its own size, so that weights with small slopes are checked too."""
    sizes = rows.square().sum(-2, keepdim=True).sqrt_()
    bound = sizes.add_(sizes.max(), alpha=0.01).mul_(tolerance(seeds.dtype))
    worst = (seeds.to(rows) @ rows).sub_(probed).abs_().sub_(bound).max()
    if not -math.inf < worst.item() <= 0:  # NaN fails too, as do squares that overflow
        raise _UnsuitedError("The probe came out otherwise.")


def _differentiate(
    output: Tensor,
    weights: Sequence[Tensor],
    samples: int,
    states: Sequence[Tensor],
    dtype: torch.dtype,
) -> tuple[Tensor, ...]:
    assert output.grad_fn is not None
    entries, under = _find(output.grad_fn, {id(p): i for i, p in enumerate(weights)}, samples)
    nodes = list(dict.fromkeys(entry.node for entry in entries))
    rows, seeds = output.numel(), _seeds(output.shape, output.dtype)
    sizes = (math.prod(shares.shape_at(node)) for node in nodes)
    if rows > samples and rows // samples * sum(sizes) > 8 * BUDGET:
        raise _UnsuitedError("The cotangents would not fit.")
    ends: list[Tensor | GradientEdge] = [*states, *(GradientEdge(node, 0) for node in nodes)]
    pulled = _columns(output, samples, ends)
    probed = backward.pull(output, [*ends, *weights], seeds)
    reached = [G for G in probed[: len(ends)] if G is not None]  # all, as `_columns` has shown
    at = {node: len(states) + i for i, node in enumerate(nodes)}
    seeds, inner = seeds.view(samples, -1), 1
    shared: dict[Edge, Tensor] = {}
    for entry in entries:
        G = pulled[at[entry.node]]
        inner = _inner(entry, G, reached[at[entry.node]], seeds, inner)
        share = entry.rule.share(G, partial(_arranged, samples, inner))
        share = share.reshape(rows, *entry.shape)
        edge = entry.edge
        if edge[0].name() == "TBackward0":  # nn.Linear makes one on each call
            edge, share = edge[0].next_functions[0], share.transpose(1, -1)  # type: ignore[assignment]
        shared[edge] = shared[edge] + share if edge in shared else share
    parts: dict[int, Tensor] = {}
    for place, part in _to_weights(shared, under, weights):
        parts[place] = parts[place] + part if place in parts else part
    H = join([*map(parts.get, range(len(weights)))], weights, rows, output)
    _confirm(H, seeds.view(1, -1), join(probed[len(ends) :], weights, 1, output))
    by_state = [G.transpose(0, 1) for G in pulled[: len(states)]]
    for slope, seen in zip(by_state, reached, strict=False):
        _confirm(slope, seeds[:, None], seen[:, None])
    return tuple(part.to(dtype) for part in (H, *by_state))


def _factorise(
    layers: Sequence[nn.Linear], output: Tensor, weights: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    assert output.grad_fn is not None
    places = {id(p): i for i, p in enumerate(weights)}
    entries, under = _find(output.grad_fn, places, len(output))
    where = {min(under[entry.edge[0]]): entry.node for entry in entries}
    if not len(entries) == len(where) == len(weights):
        raise _UnsuitedError("A weight enters more than once, or never.")
    nodes = [where[places[id(layer.weight)]] for layer in layers]
    pulled = _columns(output, len(output), [GradientEdge(node, 0) for node in nodes])
    seeds = _seeds(output.shape, output.dtype)
    probed = iter(torch.autograd.grad(output, weights, seeds, retain_graph=True))
    factors: list[Tensor] = []
    for layer, node, G in zip(layers, nodes, pulled, strict=True):
        u, seen = shares.product_input(node), next(probed)
        if u is None or u.shape != (len(output), seen.shape[1]):
            raise _UnsuitedError("A layer does not take one row for each sample.")
        if layer.bias is not None:
            u, seen = (
                functional.pad(u, (0, 1), value=1.0),
                torch.cat([seen, next(probed)[:, None]], 1),
            )
        slopes = G.transpose(0, 1)
        if not (
            seen.isfinite().all() and agree(seen, (seeds[:, None] @ slopes)[:, 0].T @ u, u.dtype)
        ):
            raise _UnsuitedError("The probe came out otherwise.")
        factors += u.detach(), slopes
    return tuple(factors)


def by_sample(
    output: Tensor,
    weights: Sequence[Tensor],
    samples: int,
    states: Sequence[Tensor] = (),
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, ...] | None:
    """The (elements, weights) Jacobian of an output that is `samples` rows.

    For each of `states`, a (samples, size) leaf, a (samples, columns, size) Jacobian follows.
    None if the result cannot be confirmed. It reads values, so it waits for a device.
    """
    if not output.numel() or output.numel() % samples:
        return None
    return _tried(_differentiate, output, weights, samples, states, dtype)


def linear_factors(output: Tensor, layers: Sequence[nn.Linear]) -> tuple[Tensor, ...] | None:
    """For a (samples, outputs) result, each layer's inputs u and slopes ψ: see `nodes`.

    None unless the layers' weights enter once, and that is confirmed in the same way.
    """
    weights = [p for layer in layers for p in (layer.weight, layer.bias) if p is not None]
    return _tried(partial(_factorise, layers), output, weights)


def _tried(
    way: Callable[..., tuple[Tensor, ...]], output: Tensor, weights: Sequence[Tensor], *more: object
) -> tuple[Tensor, ...] | None:
    hooked = any(p._backward_hooks for p in weights)
    if hooked or output.grad_fn is None or output.dtype not in (torch.float32, torch.float64):
        return None
    try:
        with torch.no_grad():
            return way(output, weights, *more)
    except RuntimeError:  # ours, or from an operator that cannot be batched
        return None
