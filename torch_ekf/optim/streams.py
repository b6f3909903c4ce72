"""Running several streams of a recurrent model through the filter, one time step at a time."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .. import cpu as kernels
from .._commit import Writes, assign
from .._tensors import Array, as_tensor, full_precision, like, namespace, scalar
from ..filter import costs, distributed
from ..filter.rows import Rows
from ..jacobian import inputs as data
from ..jacobian import rtrl
from ..jacobian.cells import ModuleCell
from ..jacobian.compiled import Compiled
from ..jacobian.layout import Groups
from ..jacobian.rtrl import Belief, Evidence, Fading
from ..nn.standardized import fill_gaps
from . import measure
from .core import Core

_BLOWN = 30  # a prediction this many times the largest target (or 1) has blown up
_DOUBLES = np.empty(0)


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


class Carried(NamedTuple):
    """Where the streams stand. Under BPTT, the state is the one at the start of the window."""

    belief: Belief
    clocks: Array  # (streams, 2): steps since its start, and steps that it must still sit out
    window: Array  # the inputs since that state, (time, streams, ...)
    reach: Any  # the largest target so far, or 1
    time: int
    priming: int


class Sequences(NamedTuple):
    """A batch of trajectories with time first. Inputs that were not finite are zeros."""

    u: Array
    target: Array  # (time, streams, outputs)
    weight: Array  # as the target; NaN where the input was missing, so the row is skipped
    missing: Array  # (time, streams)
    has_gaps: bool  # whether any may be missing: off the host, it is not looked up
    shape: tuple[int, ...]  # of the model's output


def guard(
    prediction: Array, weight: Array, limit: Any, priming: int, belief: Belief, clocks: Array
) -> tuple[Belief, Array, Array, Any]:
    """Restart the streams that blew up, and mute them while they prime again.

    Returns the belief, clocks and row weights, and the number restarted.
    """
    if type(prediction) is np.ndarray:
        new_clocks, new_weight = np.empty_like(clocks), np.empty_like(weight)
        count = kernels.guard_streams(
            prediction, weight, limit, priming, *belief, clocks, new_clocks, new_weight
        )
        return belief, new_clocks, new_weight, count
    size = torch.cat([part.flatten(1) for part in belief], 1).square().sum(1)
    fine = (size < 1e36) & (prediction.abs() <= limit).all(1)
    age, wait = clocks.unbind(1)
    muted = (wait > 0)[:, None] | (~fine[:, None] & prediction.isfinite())
    # A model that blows up soon must be heard sooner, or it could never learn not to.
    wait = (wait - 1).clamp_min(0).where(fine, (age // 4).clamp_max(priming))
    state, sensitivity, spread = belief
    keep = fine[:, None, None]
    belief = Belief(state.where(keep[:, 0], 0), sensitivity.where(keep, 0), spread.where(keep, 0))
    return (
        belief,
        torch.stack([(age + 1) * fine, wait], 1),
        weight.masked_fill(muted, 0),
        (~fine).sum(),
    )


class Streams:
    def __init__(self, settings: StreamSettings) -> None:
        self.settings = settings
        self.carried: Carried | None = None
        self.restarted: Any = 0
        self.planned_priming: int | None = None  # the default for the length of a planned run

    def priming_for(self, trajectory: int) -> int:
        choices = self.settings.priming, self.planned_priming, min(trajectory // 5, 100)
        return next(priming for priming in choices if priming is not None)

    def reorder(self, source: Tensor) -> Writes:
        """Follow a change of the weight vector. `source` is each weight's old index, or -1."""
        if self.carried is not None and self.settings.derivatives == "rtrl":
            belief = self.carried.belief
            D = as_tensor(belief.sensitivity)
            belief = belief._replace(sensitivity=D[..., source] * (source >= 0).to(D))
            return [assign(self, carried=self.carried._replace(belief=belief))]
        return []

    def update(
        self, core: Core, groups: Groups, inputs: Any, target: Any, weight: Any, reset: bool
    ) -> Tensor:
        cell, batch = _sequences(core, inputs, target, weight)
        plan, cost, reference = core.plan(groups), core.settings.cost, core.layout.p0
        steps, streams, outputs = batch.target.shape
        carried = self._start(core, cell, batch, reset, self.settings.derivatives)
        mine = max(0, steps - max(0, carried.priming - carried.time)) if streams else 0
        extra = distributed.largest(mine, reference.device) - mine if core.shared else 0
        total: Any = 0.0
        count: Any = 0.0
        with nullcontext() if isinstance(cell, Compiled) else full_precision(reference):
            for t in range(steps if streams else 0):
                primed = carried.time >= carried.priming
                carried, prediction, rows, restarted = self._advance(
                    core, cell, batch, t, carried, primed, plan[1]
                )
                if primed:
                    if cost not in costs.SQUARED:
                        sums = costs.loss_sums(
                            cost, *map(as_tensor, (prediction, rows.target, rows.weight))
                        )
                        rows = costs.measure(cost, prediction, *rows[1:])
                    outcome = core.step(groups, rows, plan)
                    sums = outcome.tally[3:] if cost in costs.SQUARED else sums
                    total, count = total + sums[0], count + sums[1]
                    carried = self._corrected(carried, outcome.delta)
                self.carried, self.restarted = carried, self.restarted + restarted
            for _ in range(extra):  # the other ranks have longer trajectories
                none = reference.new_zeros(0, outputs)
                rows = Rows(none, reference.new_zeros(0, len(reference)), none, None)
                carried = self._corrected(carried, core.step(groups, rows, plan).delta)
                self.carried = carried if streams else self.carried
        assert core.sources is not None
        return scalar(total / (count + (count == 0)), core.sources.dtype)

    def predict(self, core: Core, inputs: Any, reset: bool) -> tuple[Tensor, Tensor]:
        cell, batch = _sequences(core, inputs, None, None)
        carried = self._start(
            core, cell, batch, reset, "rtrl" if reset else self.settings.derivatives, learning=False
        )
        means, variances = [], []
        with full_precision(core.layout.p0):
            for t in range(len(batch.u) if batch.u.shape[1] else 0):
                carried, prediction, rows, _ = self._advance(
                    core, cell, batch, t, carried, True, 1.0
                )
                mean = as_tensor(prediction).to(core.layout.p0)
                means.append(mean.masked_fill(as_tensor(batch.missing[t])[:, None], torch.nan))
                variances.append(measure.variances(core, rows.jacobian, means[-1]))
        assert core.sources is not None
        if not means:
            means = variances = [core.layout.p0.new_zeros(batch.shape)]
        mean, variance = (
            torch.stack(p, 1).reshape(batch.shape).to(core.sources.dtype)
            for p in (means, variances)
        )
        return mean, variance

    def _corrected(self, carried: Carried, delta: Array) -> Carried:
        if delta is None or not self.settings.correct_state or self.settings.derivatives != "rtrl":
            return carried
        belief = rtrl.corrected(carried.belief, like(delta, carried.belief.state))
        return carried if belief is carried.belief else carried._replace(belief=belief)

    def _start(
        self,
        core: Core,
        cell: Any,
        batch: Sequences,
        reset: bool,
        derivatives: str,
        learning: bool = True,
    ) -> Carried:
        steps, streams, _ = batch.target.shape
        old, reference, xp = self.carried, batch.target, namespace(batch.target)
        reach: Any = np.inf
        if learning and core.settings.cost in costs.SQUARED and steps * streams:
            sizes = xp.where(batch.weight > 0, abs(reference), 0)
            reach = xp.where(sizes < np.inf, sizes, 0).max()
            reach = max(float(reach), 1.0) if xp is np else reach.clamp_min(1)
        if old is not None and not reset and streams:
            if len(old.clocks) != streams:
                raise ValueError(
                    f"reset=False goes on from {len(old.clocks)} streams, but this batch has "
                    f"{streams}. Keep their number, or start afresh with reset=True."
                )
            belief = Belief(*(like(part, reference) for part in old.belief))
            clocks = (
                old.clocks if xp is np is namespace(old.clocks) else _alike(old.clocks, reference)
            )
            reach = (
                max(reach, float(old.reach))
                if xp is np
                else like(reach, reference).maximum(like(old.reach, reference))
            )
            return old._replace(
                belief=belief, clocks=clocks, window=like(old.window, batch.u), reach=reach
            )
        if (
            learning
            and old is not None
            and old.time <= old.priming
            and steps <= (self.settings.priming or 0)
        ):
            warnings.warn(
                f"Nothing is being learned: the trajectories are no longer than priming="
                f"{old.priming}. Give longer ones, lower priming, or go on with reset=False.",
                RuntimeWarning,
                stacklevel=2,
            )
        settings, states = (
            self.settings,
            cell.network.states if isinstance(cell, Compiled) else cell.states,
        )
        estimating = settings.estimate_state
        if estimating is None:
            estimating = core.filter.horizon is not None and settings.can_estimate(
                core.settings.cost
            )
        widths = core.layout.size * (derivatives == "rtrl"), states * (estimating and learning)
        zeros = np.zeros if xp is np else reference.new_zeros
        belief = Belief(
            zeros((streams, states)), *(zeros((streams, states, width)) for width in widths)
        )
        clocks = (
            np.zeros((streams, 2), np.int64) if xp is np else zeros((streams, 2), dtype=torch.int64)
        )
        return Carried(belief, clocks, batch.u[:0], reach, 0, self.priming_for(steps))

    def _advance(
        self,
        core: Core,
        cell: Any,
        batch: Sequences,
        t: int,
        carried: Carried,
        primed: bool,
        lr: float,
    ) -> tuple[Carried, Array, Rows, Any]:
        belief, clocks, window, reach, time, priming = carried
        target, weight = batch.target[t], batch.weight[t]
        if belief.sensitivity.shape[2]:
            noise, own = target[0], core.filter
            if belief.spread.shape[2]:
                noise = own.noise_level(target)
                noise = noise if lr in (own.r_scale, 0) else noise * (own.r_scale / lr)
                if batch.has_gaps:  # after a missing input, the state must be found anew
                    clocks = clocks * 1
                    clocks[:, 0] *= ~batch.missing[t]
            seen = Evidence(target, weight, noise, clocks, Fading.at(own.progress(), priming))
            if isinstance(cell, Compiled):
                belief, prediction, error, H = rtrl.on_kernels(cell, batch.u[t], belief, seen)
            else:
                value, by_state, by_weight = cell.cell(belief.state, batch.u[t], time == 0)
                belief, prediction, error, H = rtrl.propagate(
                    value, by_state, by_weight, belief, seen
                )
        else:
            depth = self.settings.depth or 1
            window = namespace(window).concatenate([window, batch.u[t : t + 1]])
            second, prediction, H = cell.window(
                belief.state, window if primed else window[:1], time < depth
            )
            full, error = len(window) >= depth, target - prediction
            belief = belief._replace(state=second if full else belief.state + 0)
            window = window[1:] if full else window
        belief, clocks, weight, restarted = guard(
            prediction, weight, _BLOWN * reach, priming, belief, clocks
        )
        return (
            Carried(belief, clocks, window, reach, time + 1, priming),
            prediction,
            Rows(error, H, target, weight),
            restarted,
        )


def _alike(clocks: Array, reference: Array) -> Array:
    if type(reference) is np.ndarray:
        return clocks.numpy(force=True)
    return as_tensor(clocks).to(reference.device)


def _sequences(core: Core, inputs: Any, target: Any, weight: Any) -> tuple[Any, Sequences]:
    sources, layout = core.sources, core.layout
    if sources is None:
        raise RuntimeError(
            "update() and predict() need the module. Make the optimizer from the module, as in "
            "MultistreamEKF(model), or pass model=model."
        )
    u: Array = data.tensor(inputs, "inputs", layout.device, sources.dtype)
    network = sources.network if sources.network and sources.network.recurrent else None
    if u.ndim < 2 + u.is_floating_point() or (network and u.shape[2:] != (network.inputs,)):
        advice = "For one record shaped (time, features), pass u[None], or use ekf.fit."
        advice = advice if u.ndim < 3 else "Give each record a column for each of the inputs."
        raise ValueError(
            f"inputs must be shaped (streams, time, {network.inputs if network else 'features'}), "
            f"got {tuple(u.shape)}. {advice}"
        )
    cell = sources.cell(u.new_zeros(u.shape[2:]))
    core.backend = "numba" if isinstance(cell, Compiled) else "torch"
    shape = (
        *u.shape[:2],
        *(cell.shape.output_shape if isinstance(cell, ModuleCell) else [cell.outputs]),
    )
    outputs = int(np.prod(shape[2:])) if len(shape) != 3 else shape[2]
    reference = _DOUBLES if isinstance(cell, Compiled) else layout.p0
    xp = namespace(reference)
    if target is None:
        target, weight = (like(layout.p0.new_zeros(shape), reference),) * 2
    else:
        target, weight = measure.tables(core, shape, target, weight, reference)

    def by_time(array: Array) -> Array:
        swapped = array.swapaxes(0, 1)
        return swapped.copy() if xp is np else swapped.contiguous()

    u = by_time(data.doubles(u) if xp is np else u.to(layout.dtype) if network else u)
    target = by_time(target.reshape(*shape[:2], outputs))
    weight = (
        xp.ones_like(target) if weight is None else by_time(weight.reshape(*shape[:2], outputs))
    )
    finite = xp.isfinite(u)
    missing = ~finite.reshape(
        *u.shape[:2], int(np.prod(u.shape[2:])) if u.ndim != 3 else u.shape[2]
    ).all(2)
    has_gaps = xp is not np or bool(missing.any())
    if has_gaps:
        u = np.where(finite, u, 0) if xp is np else fill_gaps(sources.model, u)
        weight = xp.where(missing[..., None] & (weight != 0), np.nan, weight)
    return cell, Sequences(u, target, weight, missing, has_gaps, shape)
