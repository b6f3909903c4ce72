"""A model's output and its variance."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._commit import commit
from .._tensors import full_precision
from ..filter import costs
from ..filter.noise import Noise
from ..filter.rows import Jacobian, pieces
from ..jacobian import streams
from ..jacobian.streams import Moment
from . import measure
from .engine import TensorEngine
from .streams import Sequences, Streams, at_rest


def _variances(engine: TensorEngine, noise: Noise, H: Jacobian, prediction: Tensor) -> Tensor:
    """diag(H P Hᵀ) + R for a (samples, outputs) prediction. R is left out for logits."""
    P, limit, parts = engine.own.state.covariance, engine.settings.weight_limit, []
    for rows in pieces(H):
        if limit is not None:
            rows = rows * (1 - engine.layout.read().abs() / limit) ** 2
        parts.append(P.variances(rows, P.multiply(rows)).clamp_min(0))
    variance = torch.cat(parts).view(prediction.shape) + 0 * prediction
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
    nothing = reference.new_zeros(*shape[:2], torch.Size(cell.output_shape).numel())
    if not nothing.numel():
        return nothing.view(shape).to(dtype), nothing.view(shape).to(dtype)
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
    moments, means, variances = (
        Sequences(u, nothing, nothing).by_time(engine.model, reference),
        [],
        [],
    )
    with full_precision(reference):
        for now in map(Moment, *moments):
            linear = streams.linearize(cell, carried, now.u, primed=True)
            proposal = streams.propose(
                carried,
                linear,
                now,
                partial(engine.own.evidence, nothing[0], noise._replace(r_factor=1.0)),
            )
            commit([*streams.writes(carried, proposal, now.u, None), carried.tick()])
            means.append(proposal.prediction.masked_fill(now.missing[:, None], torch.nan))
            variances.append(_variances(engine, noise, proposal.rows.jacobian, means[-1]))
    return torch.stack(means, 1).view(shape).to(dtype), torch.stack(variances, 1).view(shape).to(
        dtype
    )
