"""From the user's targets and a model's linearisation to rows, for either engine."""

from functools import partial
from typing import Any

from torch import Tensor

from .._commit import Writes
from .._convert import tensor
from ..filter import costs
from ..filter.outcome import Outcome
from ..filter.rows import Rows
from ..filter.state import RESTARTED, State
from ..jacobian import streams
from ..jacobian.layout import Layout
from ..jacobian.streams import Carried, Moment, Proposal


def aligned(
    cost: str, layout: Layout, shape: tuple[int, ...], target: Any, weight: Any
) -> tuple[Tensor, Tensor | None]:
    """The target and weights, checked against a prediction's `shape` and shaped so."""
    target = tensor(target, "target", layout.device, layout.dtype)
    if weight is None and target.shape == shape and cost in costs.SQUARED:
        return target, None
    weight = None if weight is None else tensor(weight, "weight", layout.device, layout.dtype)
    return costs.align(cost, shape, target, weight)


def tables(
    cost: str, layout: Layout, shape: tuple[int, ...], target: Any, weight: Any
) -> tuple[Tensor, Tensor | None]:
    """The same as (samples, outputs), with the dtype of P."""
    target, weight = aligned(cost, layout, shape, target, weight)
    return _table(target, layout), None if weight is None else _table(weight, layout)


def _table(values: Tensor, layout: Layout) -> Tensor:
    values = values if values.dtype is layout.dtype else values.to(layout.dtype)
    return values if values.ndim == 2 else values.reshape(costs.table_shape(values.shape))


def sequences(layout: Layout, inputs: Any) -> Tensor:
    u = tensor(inputs, "inputs", layout.device, layout.parameters[0].dtype)
    if u.ndim < 2 + u.is_floating_point():
        raise ValueError(
            f"inputs must be shaped (streams, time, features), got {tuple(u.shape)}. For one "
            "record shaped (time, features), pass u[None], or use ekf.fit."
        )
    return u


def stream_rows(cost: str, proposal: Proposal) -> tuple[Rows, tuple[Tensor, Tensor] | None]:
    """A time step's rows, and the sums of its costs and weights unless the filter finds those."""
    rows, prediction = proposal.rows, proposal.prediction
    if cost in costs.SQUARED:
        return rows, None
    return costs.measure(cost, prediction, *rows[1:]), costs.loss_sums(cost, prediction, *rows[2:])


def stream_writes(
    state: State, carried: Carried, proposal: Proposal, now: Moment, followed: Outcome | None
) -> Writes:
    """Those of a time step. The streams' state follows the weights' move in that outcome."""
    move = (
        followed.effect.move if followed and followed.effect and not len(carried.window) else None
    )
    count = partial(state.ledger[RESTARTED].add_, proposal.restarted)
    return [*streams.writes(carried, proposal, now.u, move), count]
