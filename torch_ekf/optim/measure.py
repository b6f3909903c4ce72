"""From what the user passes to `observe`, `update` and `predict` to rows and variances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import Array, as_tensor, full_precision, like, scalar
from ..filter import costs
from ..filter.covariance.blocks import Blocks
from ..filter.rows import Implicit, Rows, Tally
from ..jacobian import graph, static
from ..jacobian import inputs as data
from ..jacobian.layout import Groups
from .core import Core

# Below this many multiply-adds, the kernels beat the factored form's tensor operations.
_FACTORED_WORK, _FACTORED_ROWS = 4e6, 1024


def tables(
    core: Core, shape: tuple[int, ...], target: Any, weight: Any, reference: Array
) -> tuple[Array, Array]:
    """The target and weights, checked against `shape`, as (samples, outputs) like `reference`."""
    device = core.layout.device
    target = data.tensor(
        target, "target", device, None if device.type == "cpu" else core.layout.dtype
    )
    if weight is not None or target.shape != shape or core.settings.cost not in costs.SQUARED:
        weight = (
            None if weight is None else data.tensor(weight, "weight", device, core.layout.dtype)
        )
        target, weight = costs.align(core.settings.cost, shape, target, weight)
    flat = costs.table_shape(shape)
    if type(reference) is np.ndarray:
        return data.doubles(target).reshape(flat), weight if weight is None else data.doubles(
            weight
        ).reshape(flat)
    return target.to(reference).reshape(flat), weight if weight is None else weight.to(
        reference
    ).reshape(flat)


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
    target, weight = tables(core, tuple(prediction.shape), target, weight, layout.p0)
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
    layout, rows = core.layout, prediction.numel()
    if data.is_data(jacobian):
        H = data.tensor(jacobian, "jacobian", layout.device)
        if H.shape not in ((rows, layout.size), (*prediction.shape, layout.size)) and (
            rows,
            H.shape,
        ) != (1, (layout.size,)):
            raise ValueError(
                f"jacobian has shape {tuple(H.shape)}. It needs a row for each element of the "
                f"prediction and a column for each trainable weight: ({rows}, {layout.size})."
            )
        return H.reshape(rows, layout.size).to(layout.dtype, copy=True)
    names = [
        core.names.get((g, i)) or groups[g].get("param_names", {i: None})[i]
        for g, i in layout.slots
    ]
    if isinstance(jacobian, Mapping) and all(names):
        if absent := [name for name in names if name not in jacobian]:
            raise ValueError(
                f"jacobian has no entry for {absent[0]!r}. It needs every trainable parameter."
            )
        parts = [jacobian[name] for name in names]
    else:  # without names, the order must be that of the parameters
        parts = list(jacobian.values() if isinstance(jacobian, Mapping) else jacobian)
        every = [p for group in groups for p in group["params"]]
        if len(parts) == len(every) != len(names):
            parts = [part for part, p in zip(parts, every, strict=True) if id(p) in layout.offsets]
    if len(parts) != len(names):
        raise ValueError(
            f"jacobian has {len(parts)} entries for {len(names)} trainable parameters. Give one "
            "for each, in order, or make the optimizer from the module, to match them by name."
        )
    parts = [data.tensor(part, "jacobian", layout.device) for part in parts]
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
    value = like(loss.detach() if isinstance(loss, Tensor) else loss, layout.p0)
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


def linearize(core: Core, inputs: Any, target: Any = None, factor: bool = False) -> static.Linear:
    sources, layout = core.sources, core.layout
    if sources is None:
        raise RuntimeError(
            "update() and predict() need the module. Make the optimizer from the module, as in "
            "GEKF(model), or pass model=model."
        )
    network = sources.network
    if network is None or network.recurrent or not (type(inputs) is Tensor or data.is_data(inputs)):
        core.backend = "torch"
        with full_precision(layout.p0):
            return sources.call(inputs, len(target) if getattr(target, "ndim", 0) else None)
    x = data.tensor(inputs, "inputs", layout.device, sources.dtype)
    P, rows = core.filter.covariance, x.numel() // network.inputs * network.outputs
    if factor and sources.by_node and 0 < rows <= min(_FACTORED_ROWS, layout.size):
        large = rows * P.reference.numel() > _FACTORED_WORK and core.settings.backend == "auto"
        if (sources.compiled is None or large) and isinstance(P, Blocks):
            with full_precision(layout.p0):
                if linear := sources.call.factored(sources.call.split(x)[1], P):
                    core.backend = "torch"
                    return linear
    if sources.compiled is not None:
        core.backend = "numba"
        return sources.compiled.linearize(x, layout)
    core.backend = "torch"
    with full_precision(layout.p0):
        return sources.call(x, None)


def _plain_rows(core: Core, x: Any, y: Any) -> Rows | None:
    """A shortcut for the usual call, whose conversions would cost more than its arithmetic.

    It takes a few samples as plain CPU matrices, and leaves all else to the general way.
    """
    sources: Any = core.sources
    kernel = sources and sources.compiled
    if not kernel or type(x) is not Tensor or type(y) is not Tensor or kernel.network.recurrent:
        return None
    if x.dtype is not sources.dtype or not y.is_floating_point():
        return None
    try:
        inputs, target = x.numpy(), y.numpy()
    except (RuntimeError, TypeError):  # a graph, another device, or a layout that NumPy lacks
        return None
    if inputs.shape[1:] != (kernel.inputs,) or target.shape != (len(inputs), kernel.outputs):
        return None
    if not 0 < 8 * target.size * kernel.size <= static.JACOBIAN_BYTES or (
        sources.by_node and target.size > 1
    ):
        return None
    core.backend = "numba"
    prediction, H = kernel.static(inputs.astype(np.float64, "C"))
    target = target.astype(np.float64, "C")
    return Rows(target - prediction, H, target, None)


def update(core: Core, groups: Groups, inputs: Any, target: Any, weight: Any) -> Tensor:
    cost = core.settings.cost
    alone = cost in costs.SQUARED and not core.pending and not core.shared
    if alone and weight is None and (plain := _plain_rows(core, inputs, target)):
        return _mean_square(core, core.step(groups, plain).tally)
    shape, prediction, H = linearize(core, inputs, target, factor=cost == "squared")
    target, weight = tables(core, shape, target, weight, prediction)
    prediction = prediction.reshape(target.shape)
    rows = costs.measure(cost, prediction, H, target, weight)
    tally = core.step(groups, rows if alone else core.take_pending(rows)).tally
    if alone:
        return _mean_square(core, tally)
    weight = None if weight is None else as_tensor(weight)
    loss = costs.mean_loss(cost, as_tensor(prediction), as_tensor(target), weight)
    assert core.sources is not None
    return scalar(loss, core.sources.dtype)


def _mean_square(core: Core, tally: Tally) -> Tensor:
    """The filter has summed the squares already."""
    assert core.sources is not None
    return scalar(tally.squares / (tally.weight + (tally.weight == 0)), core.sources.dtype)


def variances(core: Core, H: Array, prediction: Tensor) -> Tensor:
    """diag(H P Hᵀ) + R for a (samples, outputs) prediction. R is left out for logits."""
    P, settings = core.filter.covariance, core.settings
    parts = []
    with full_precision(P.reference):
        for piece in H.pieces() if isinstance(H, Implicit) else [as_tensor(H).to(P.reference)]:
            rows = piece
            if settings.weight_limit is not None:
                rows = piece * (1 - core.layout.read(piece).abs() / settings.weight_limit) ** 2
            parts.append(P.variances(rows, P.multiply(rows)).clamp_min(0))
    variance = torch.cat(parts).view(prediction.shape) + 0 * prediction
    return (
        variance + core.filter.noise_level(variance) if settings.cost in costs.SQUARED else variance
    )


def predict(core: Core, inputs: Any) -> tuple[Tensor, Tensor]:
    shape, prediction, H = linearize(core, inputs)
    table = as_tensor(prediction).to(core.layout.p0).reshape(costs.table_shape(shape))
    assert core.sources is not None
    dtype = core.sources.dtype
    return table.reshape(shape).to(dtype), variances(core, H, table).reshape(shape).to(dtype)
