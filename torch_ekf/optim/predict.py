"""A model's output and its variance."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import full_precision
from ..filter import costs
from ..filter.noise import Noise
from ..filter.rows import Jacobian, pieces
from . import measure
from .engine import TensorEngine
from .streams import Streams, at_rest

_STRETCH = 2**18  # entries of the derivatives that a free run holds at once


def _variances(engine: TensorEngine, noise: Noise, H: Jacobian, prediction: Tensor) -> Tensor:
    """diag(H P Hᵀ) + R for a (samples, outputs) prediction. R is left out for logits."""
    limit, parts = engine.settings.weight_limit, []
    for rows in pieces(H):
        if limit is not None:
            rows = rows * (1 - engine.layout.read().abs() / limit) ** 2
        parts.append(engine.variances(rows))
    variance = parts[0] if len(parts) == 1 else torch.cat(parts)
    variance = variance.view(prediction.shape) + 0 * prediction  # NaN where that is
    squared = engine.settings.cost in costs.SQUARED
    return variance + engine.own.noise_level(variance, noise) if squared else variance


def of_batch(engine: TensorEngine, noise: Noise, inputs: Any) -> tuple[Tensor, Tensor]:
    (shape, prediction, H), layout = engine.linearize(inputs), engine.layout
    table, dtype = (
        prediction.to(layout.p0).reshape(costs.table_shape(shape)),
        layout.parameters[0].dtype,
    )
    with full_precision(layout.p0):
        variance = _variances(engine, noise, H, table)
    return table.reshape(shape).to(dtype), variance.reshape(shape).to(dtype)


def of_streams(
    engine: TensorEngine, noise: Noise, own: Streams, inputs: Any, reset: bool
) -> tuple[Tensor, Tensor]:
    """A free run, from the model's initial state or from a copy of the carried streams."""
    layout, reference = engine.layout, engine.layout.p0
    u = measure.sequences(layout, inputs)
    going_on = own.carried is not None and not reset and len(u) > 0
    cell = engine.cell(u, own.carried if going_on else None, learning=False)
    shape, dtype = (*u.shape[:2], *cell.output_shape), layout.parameters[0].dtype
    if 0 in shape:
        return reference.new_zeros(shape, dtype=dtype), reference.new_zeros(shape, dtype=dtype)
    if going_on:
        carried = own.continued(cell, u, reference).mapped(torch.clone)
        carried.reach.fill_(torch.inf)
    else:
        depth = 0 if reset else own.settings.depth or 0
        carried = at_rest(
            cell,
            u,
            reference,
            0 if depth else layout.size,
            False,
            depth,
            own.priming_for(u.shape[1]),
        )
    rows = len(u) * (cell.states + torch.Size(cell.output_shape).numel())
    means, variances, steps = [], [], max(1, _STRETCH // (rows * layout.size))
    with full_precision(reference):
        for start in range(0, u.shape[1], steps):
            prediction, H = engine.free_run(cell, carried, u[:, start : start + steps], noise)
            means.append(prediction)
            variances.append(_variances(engine, noise, H, prediction))

    def by_stream(parts: list[Tensor]) -> Tensor:
        by_time = torch.cat(parts).view(shape[1], shape[0], *shape[2:])
        return by_time.transpose(0, 1).contiguous().to(dtype)

    return by_stream(means), by_stream(variances)
