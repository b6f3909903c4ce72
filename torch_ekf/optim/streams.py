"""The streams of a recurrent model: their settings, their data, and where a call starts them."""

import math
from array import array
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks
from .._commit import Writes, assign
from .._tensors import moved
from ..filter import costs
from ..filter.running import Filter
from ..jacobian.layout import Layout
from ..jacobian.rtrl import Belief
from ..jacobian.streams import Carried, Cell, Moment
from ..nn.standardized import fill_gaps
from . import measure


@dataclass
class StreamSettings:
    derivatives: str
    depth: int | None
    priming: int | None
    correct_state: bool
    estimate_state: bool | None

    def check(self, cost: str) -> "StreamSettings":
        _checks.choice("derivatives", self.derivatives, ("rtrl", "bptt"))
        _checks.choice("correct_state", self.correct_state, (True, False))
        _checks.choice("estimate_state", self.estimate_state, (True, False, None))
        if self.derivatives == "bptt":
            self.depth = _checks.integer("depth", 10 if self.depth is None else self.depth)
        elif self.depth is not None:
            raise ValueError('RTRL has no depth. Leave depth out, or use derivatives="bptt".')
        if self.priming is not None:
            self.priming = _checks.integer("priming", self.priming, least=0)
        if self.estimate_state and not self.can_estimate(cost):
            raise ValueError(
                'estimate_state needs derivatives="rtrl", correct_state=True and a squared cost.'
            )
        return self

    def can_estimate(self, cost: str) -> bool:
        return self.derivatives == "rtrl" and self.correct_state and cost in costs.SQUARED


class Sequences(NamedTuple):
    """A batch of trajectories, checked against the model."""

    u: Tensor  # (streams, time, ...)
    target: Tensor  # (streams, time, outputs), as is any weight
    weight: Tensor | None

    @classmethod
    def of(
        cls, cost: str, layout: Layout, cell: Cell, u: Tensor, target: Any, weight: Any
    ) -> "Sequences":
        table = (*u.shape[:2], math.prod(cell.output_shape))
        target, weight = measure.aligned(
            cost, layout, (*u.shape[:2], *cell.output_shape), target, weight
        )
        if target.shape == table:
            return cls(u, target, weight)
        return cls(u, target.reshape(table), None if weight is None else weight.reshape(table))

    def by_time(self, model: nn.Module, reference: Tensor) -> Moment:
        u, target = (
            part.transpose(0, 1).contiguous() for part in (self.u, self.target.to(reference))
        )
        weight = (
            torch.ones_like(target)
            if self.weight is None
            else self.weight.to(reference).transpose(0, 1)
        )
        missing = ~u.isfinite().reshape(*u.shape[:2], math.prod(u.shape[2:])).all(2)
        weight = weight.masked_fill(missing[..., None] & (weight != 0), torch.nan)
        return Moment(fill_gaps(model, u), target, weight.contiguous(), missing)


def largest_target(batch: Moment) -> Tensor:
    return batch.target.abs().nan_to_num(0, 0).where(batch.weight > 0, 0).amax()


class Streams:
    def __init__(self, settings: StreamSettings) -> None:
        self.settings = settings
        self.carried: Carried | None = None
        self.planned_priming: int | None = None  # the default for the length of a planned run

    def priming_for(self, trajectory: int) -> int:
        choices = self.settings.priming, self.planned_priming, min(trajectory // 5, 100)
        return next(priming for priming in choices if priming is not None)

    def reorder(self, source: Tensor) -> Writes:
        """Follow a change of the weight vector. `source` is each weight's old index, or -1."""
        if self.carried is not None and self.settings.derivatives == "rtrl":
            belief = self.carried.belief
            D = belief.sensitivity
            belief = belief._replace(
                sensitivity=(D[..., source] * (source >= 0).to(D)).contiguous()
            )
            return [assign(self, carried=self.carried._replace(belief=belief))]
        return []

    def start(self, cell: Cell, u: Tensor, reference: Tensor, reset: bool, own: Filter) -> Carried:
        """Where the streams stand before a (streams, time, ...) batch, typed as `reference`."""
        old, settings, (count, steps) = self.carried, self.settings, u.shape[:2]
        if old is not None and not reset and count:
            return self.continued(cell, u, reference)
        if old is not None and old.time[0] <= old.priming and steps <= (settings.priming or 0):
            _checks.warn(
                f"Nothing is being learned: the trajectories are no longer than priming="
                f"{old.priming}. Give longer ones, lower priming, or go on with reset=False."
            )
        estimating = settings.estimate_state
        if estimating is None:
            estimating = own.state.planned and settings.can_estimate(own.settings.cost)
        weights = 0 if settings.depth else own.state.covariance.size
        new = at_rest(
            cell, u, reference, weights, estimating, settings.depth or 0, self.priming_for(steps)
        )
        if own.settings.cost in costs.SQUARED:
            new.reach.fill_(1)
        return _reusing(old, new) if own.settings.compile and old else new

    def continued(self, cell: Cell, u: Tensor, reference: Tensor) -> Carried:
        old = self.carried
        assert old is not None
        if len(old.clocks) != len(u):
            raise ValueError(
                f"reset=False goes on from {len(old.clocks)} streams, but this batch has "
                f"{len(u)}. Keep their number, or start afresh with reset=True."
            )
        if old.belief.state.shape[1] != cell.states or old.window.shape[2:] != u.shape[2:]:
            raise ValueError(
                "reset=False goes on from streams that had another size of state or of input. "
                "Start afresh with reset=True."
            )
        if old.reach.dtype == reference.dtype and old.reach.device == reference.device:
            return old
        return old.mapped(partial(moved, device=reference.device, dtype=reference.dtype))


def at_rest(
    cell: Cell,
    u: Tensor,
    reference: Tensor,
    weights: int,
    estimating: bool,
    depth: int,
    priming: int,
) -> Carried:
    """Streams in the model's own initial state, with no limit on their predictions."""
    count, states, zeros = len(u), cell.states, reference.new_zeros
    belief = Belief(
        zeros(count, states),
        zeros(count, states, weights),
        zeros(count, states, states * estimating),
    )
    window, reach = zeros(depth, count, *u.shape[2:]), reference.new_full((), torch.inf)
    return Carried(
        belief, zeros(count, 2, dtype=torch.int64), window, reach, array("q", [0]), priming
    )


def _reusing(old: Carried, new: Carried) -> Carried:
    """`new` in the tensors of `old`, if they fit: a compiled step has those built in."""
    pairs = list(zip(old.tensors(), new.tensors(), strict=True))
    if any((a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device) for a, b in pairs):
        return new
    for a, b in pairs:
        a.copy_(b)
    old.time[0] = 0
    return old._replace(priming=new.priming)
