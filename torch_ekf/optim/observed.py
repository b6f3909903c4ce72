"""Rows from what the user has worked out: a prediction, a Jacobian, or a loss and its gradient."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import full_precision, like
from ..filter import costs
from ..filter.rows import Rows
from ..jacobian import graph
from ..jacobian import inputs as data
from ..jacobian.layout import Groups, Layout
from .core import Core
from .measure import tables


def observed(
    core: Core, groups: Groups, prediction: Tensor, target: Any, jacobian: Any, weight: Any
) -> tuple[Rows, Tensor]:
    """The rows of a prediction that the user made, and its differentiable loss."""
    if not isinstance(prediction, Tensor):
        if jacobian is None:
            raise TypeError(
                f"The prediction must be a tensor, got {type(prediction).__name__}. If the model "
                "returns (y, state), pass y."
            )
        prediction = data.tensor(prediction, "prediction", core.layout.device)
    if jacobian is None and not prediction.requires_grad:
        raise RuntimeError(
            "The prediction has no graph to take a Jacobian from: it was detached, or made under "
            "torch.no_grad(). Make it with gradients on, pass jacobian=, or call update()."
        )
    layout, cost = core.layout, core.settings.cost
    target, weight = tables(cost, layout, tuple(prediction.shape), target, weight)
    table = prediction.reshape(target.shape)
    wide = table if table.itemsize >= 4 else table.float()  # a half-precision loss would overflow
    loss = costs.mean_loss(
        cost, wide, target.to(wide.dtype), None if weight is None else weight.to(wide.dtype)
    )
    values = table.detach().to(layout.dtype)
    with full_precision(layout.p0):
        if jacobian is not None:
            H = _given(core, groups, jacobian, prediction)
        elif cost == "scalar" and values.numel() > 1:
            return _scalar_row(core, prediction, target - values, weight), loss
        else:
            H = graph.jacobian(prediction, layout.parameters, layout.p0)
        return costs.measure(
            cost, values, H, target.clone(), weight if weight is None else weight.clone()
        ), loss


def _scalar_row(core: Core, prediction: Tensor, error: Tensor, weight: Tensor | None) -> Rows:
    """The scalar-error row from one backward pass. Bad rows follow it, so that they are counted."""
    layout, weight = core.layout, torch.ones_like(error) if weight is None else weight
    good = error.isfinite() & (weight > 0)
    used = good & (error.square() >= core.settings.gate)
    pull = (weight * error).where(used, 0)
    root = (pull * error.where(used, 0)).sum().sqrt()
    seed = (pull / root.where(root > 0, 1)).to(prediction.dtype).view(prediction.shape)
    row = graph.gradient(prediction, layout.parameters, seed, layout.p0)
    errors = torch.stack([root, root * torch.nan])[:, None]
    weights = torch.stack([good.any(), (~good & (weight != 0)).any()])[:, None].to(root.dtype)
    return Rows(errors, torch.cat([row, torch.zeros_like(row)]), torch.zeros_like(errors), weights)


def _given(core: Core, groups: Groups, jacobian: Any, prediction: Tensor) -> Tensor:
    """A copy of the user's Jacobian as a (rows, weights) matrix."""
    layout = core.layout
    if data.is_data(jacobian):
        return _from_matrix(layout, data.tensor(jacobian, "jacobian", layout.device), prediction)
    known = core.binding.by_id(groups)
    names = [known.get(id(p), "") for p in layout.parameters]
    if isinstance(jacobian, Mapping) and all(names):
        parts = _by_name(jacobian, names)
    else:
        parts = _in_order(
            layout, groups, [*(jacobian.values() if isinstance(jacobian, Mapping) else jacobian)]
        )
    return _from_parts(
        layout, [data.tensor(part, "jacobian", layout.device) for part in parts], names, prediction
    )


def _from_matrix(layout: Layout, H: Tensor, prediction: Tensor) -> Tensor:
    rows, size = prediction.numel(), layout.size
    if H.shape not in ((rows, size), (*prediction.shape, size), *[(size,)] * (rows == 1)):
        raise ValueError(
            f"jacobian has shape {tuple(H.shape)}. It needs a row for each element of the "
            f"prediction and a column for each trainable weight: ({rows}, {size})."
        )
    return H.reshape(rows, size).to(layout.dtype, copy=True)


def _by_name(jacobian: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    if absent := [name for name in names if name not in jacobian]:
        raise ValueError(
            f"jacobian has no entry for {absent[0]!r}. It needs every trainable parameter."
        )
    return [jacobian[name] for name in names]


def _in_order(layout: Layout, groups: Groups, parts: list[Any]) -> list[Any]:
    """There may be a part for each frozen parameter too."""
    every, trained = [p for group in groups for p in group["params"]], len(layout.parameters)
    if len(parts) == len(every) != trained:
        parts = [part for part, p in zip(parts, every, strict=True) if id(p) in layout.offsets]
    if len(parts) != trained:
        raise ValueError(
            f"jacobian has {len(parts)} entries for {trained} trainable parameters. Give one "
            "for each, in order, or make the optimizer from the module, to match them by name."
        )
    return parts


def _from_parts(
    layout: Layout, parts: Sequence[Tensor], names: Sequence[str], prediction: Tensor
) -> Tensor:
    rows = prediction.numel()
    for place, (part, p) in enumerate(zip(parts, layout.parameters, strict=True)):
        if part.numel() != rows * p.numel() or part.shape[part.ndim - p.ndim :] != p.shape:
            raise ValueError(
                f"The jacobian of {names[place] or place!r} has shape {tuple(part.shape)}, "
                f"where {(*prediction.shape, *p.shape)} is needed."
            )
    return layout.join(parts, rows)


def from_gradients(core: Core, loss: Any) -> Rows:
    """The scalar-error row from a closure's loss and the `.grad` that it left."""
    layout = core.layout
    if all(p.grad is None for p in layout.parameters):
        raise RuntimeError('With cost="scalar", the closure must call backward() on its loss.')
    value = like(loss.detach() if isinstance(loss, Tensor) else float(loss), layout.p0)
    if value.numel() != 1 or (value.is_cpu and value < 0):
        raise ValueError(
            'With cost="scalar", the closure must return one loss that is never negative, since '
            "the filter drives its root to zero. Add a constant that makes its least value zero."
        )
    root = value.sqrt().view(1, 1)
    slope = layout.join([p.grad for p in layout.parameters], 1) / (2 * root).where(
        root != 0, torch.inf
    )
    return Rows(-root, slope, torch.zeros_like(root), None)
