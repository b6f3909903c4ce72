"""Twins of `jacobian.streams` and `jacobian.rtrl`."""

import math
from typing import NamedTuple

from ...filter.state import CLOCK, LEVEL, PLANNED, RESTARTED, START
from ...jacobian.rtrl import OUTLIER
from ...jacobian.streams import BLOWN, LARGEST_BELIEF
from ..blas import PLAIN, Integers, Reals, add_scaled, dot, fortran, set_scaled
from ..jit import helper
from ..tape.table import Program
from . import work as at
from .work import Work


class Lanes(NamedTuple):
    program: Program
    priming: int
    correct_state: int
    derive: int  # the address of the tape's `linearize`, or of its `window`
    gemm: int  # that of BLAS's, in float64
    # Shared with `Carried`.
    state: Reals
    sensitivity: Reals
    spread: Reals
    clocks: Integers
    window: Reals  # (depth, streams, inputs)
    reach: Reals
    time: Integers
    # Scratch. A stream has `states + outputs` rows, its next state and then its outputs.
    fill: Reals  # what stands in for each missing input
    inputs: Reals  # (streams, inputs)
    values: Reals  # (streams, rows), or the next states alone under BPTT
    by_state: Reals  # (streams, rows, states)
    total: Reals  # (streams, rows, weights)
    joint: Reals  # (streams + 1, rows, rows): Σ of the rows, and room for half of that product
    marks: Integers  # (streams, 2): the age that the state filter sees, and whether it blew up
    frames: Reals  # for the tape's `window`


AGE, BLEW_UP = range(2)


@helper
def read(work: Work, lanes: Lanes, u: Reals, target: Reals, weight: Reals, t: int) -> None:
    """Take time step t of a batch. A stream with a missing input has its rows skipped."""
    tables = work.tables
    for b in range(len(u)):
        missing = False
        for i in range(u.shape[2]):
            finite = math.isfinite(u[b, t, i])
            lanes.inputs[b, i] = u[b, t, i] if finite else lanes.fill[i]
            missing |= not finite
        lanes.marks[b, AGE] = 0 if missing and lanes.spread.shape[2] else lanes.clocks[b, 0]
        for o in range(target.shape[2]):
            w = weight[b, t, o] if len(weight) else 1.0
            tables[at.RAW_TARGET, b, o] = target[b, t, o]
            tables[at.RAW_WEIGHT, b, o] = math.nan if missing and w != 0 else w


@helper
def _spread_through(by_state: Reals, spread: Reals, half: Reals, joint: Reals) -> None:
    rows, states = by_state.shape
    for i in range(rows):
        for j in range(states):
            half[i, j] = dot(by_state[i], spread[j])
        for j in range(i + 1):
            joint[i, j] = joint[j, i] = dot(by_state[j], half[i, :states])


@helper
def _absorb(
    value: Reals, total: Reals, joint: Reals, port: int, error: float, variance: float
) -> None:
    """Condition one stream's other rows on the output at `port`."""
    for i in range(len(joint)):
        if i != port:
            gain = joint[i, port] / variance
            value[i] += gain * error
            add_scaled(total[i], -gain, total[port])
            for j in range(len(joint)):
                if j != port:
                    joint[i, j] -= gain * joint[j, port]


@helper
def propagate(work: Work, lanes: Lanes) -> None:
    """From the cell's values and Jacobians: the rows, and the belief before the weights move."""
    job, tables, ledger, level = work.job[0], work.tables, work.ledger, work.memory[LEVEL]
    (streams, states, n), outputs = lanes.sensitivity.shape, len(level)
    rows, filtering, r_factor = (
        states + outputs,
        lanes.spread.shape[2] > 0,
        job.r_factor if job.r_factor else 1.0,
    )
    done = min((ledger[CLOCK] - ledger[START]) / ledger[PLANNED], 1.0) if ledger[PLANNED] else 1.0
    state_noise, rate = math.exp(-300 * done), 0.05 * 0.04**done
    settling, mean_r = max(lanes.priming, 20), 0.0
    for o in range(outputs):
        mean_r += r_factor * level[o] / outputs
    for b in range(streams):
        value, total, joint, age = (
            lanes.values[b],
            lanes.total[b],
            lanes.joint[b],
            lanes.marks[b, AGE],
        )
        D, by_state = lanes.sensitivity[b], lanes.by_state[b]
        if states:
            product = (PLAIN, PLAIN, n, rows, states, 1.0, D, n, by_state, states, 1.0, total, n)
            fortran(lanes.gemm, product)
        if filtering:
            _spread_through(by_state, lanes.spread[b], lanes.joint[streams], joint)
            factor, share = 1 + (rate if 2 * age >= settling else 20 / settling), 1e-30
            for o in range(outputs):
                share = max(share, joint[states + o, states + o] / (r_factor * level[o]))
            if age >= settling:
                factor = min(factor, 4 * (rate + math.sqrt(state_noise) + 1 / age) / share)
            for i in range(rows):
                for j in range(rows):
                    joint[i, j] *= factor
        for o in range(outputs):
            tables[at.PREDICTION, b, o] = value[states + o]
        for o in range(outputs):
            port, scale, w = states + o, 1.0, tables[at.RAW_WEIGHT, b, o]
            e = tables[at.RAW_TARGET, b, o] - value[port]
            if filtering and w > 0 and abs(e) < 1e30:
                r = r_factor * level[o] / w
                variance = max(joint[port, port], 0.0) + r
                scale = math.sqrt(r / variance)
                _absorb(value, total, joint, port, e, max(variance, e * e / OUTLIER))
            tables[at.RAW_ERROR, b, o] = scale * e
            set_scaled(work.J[b * outputs + o], scale, total[port])
        for i in range(states if filtering else 0):
            joint[i, i] += state_noise * mean_r + (age == 0)


@helper
def guard(work: Work, lanes: Lanes) -> None:
    """Mark the streams that blew up, and mute those and the ones that prime again."""
    tables, states, spreads = work.tables, lanes.state.shape[1], lanes.spread.shape[2]
    for b in range(len(lanes.state)):
        size = dot(lanes.values[b, :states], lanes.values[b, :states])
        for i in range(states):
            size += dot(lanes.total[b, i], lanes.total[b, i])
            size += dot(lanes.joint[b, i, :spreads], lanes.joint[b, i, :spreads])
        blown = not size < LARGEST_BELIEF
        for o in range(tables.shape[2]):
            blown |= not abs(tables[at.PREDICTION, b, o]) <= BLOWN * lanes.reach[0]
        for o in range(tables.shape[2]):
            if lanes.clocks[b, 1] > 0 or (blown and math.isfinite(tables[at.PREDICTION, b, o])):
                tables[at.RAW_WEIGHT, b, o] = 0.0
        lanes.marks[b, BLEW_UP] = blown


@helper
def move_on(work: Work, lanes: Lanes, moved: bool) -> None:
    """The commit of a time step. If the weights have `moved`, by DELTA, the state follows."""
    (streams, states, n), delta, window = (
        lanes.sensitivity.shape,
        work.by_weight[at.DELTA],
        lanes.window,
    )
    for b in range(streams):
        age, blown = lanes.marks[b, AGE], lanes.marks[b, BLEW_UP] > 0
        work.ledger[RESTARTED] += blown
        lanes.clocks[b, 0] = 0 if blown else age + 1
        wait = min(lanes.priming, age // 4) if blown else max(lanes.clocks[b, 1] - 1, 0)
        lanes.clocks[b, 1] = wait
        for i in range(states):
            D, new, shift = lanes.sensitivity[b, i], lanes.total[b, i], 0.0
            for j in range(n):
                D[j] = 0.0 if blown else new[j]
                shift += D[j] * delta[j]
            lanes.state[b, i] = 0.0 if blown else lanes.values[b, i] + (shift if moved else 0.0)
            for j in range(lanes.spread.shape[2]):
                lanes.spread[b, i, j] = 0.0 if blown else lanes.joint[b, i, j]
    lanes.time[0] += 1
    for t in range(len(window) - 1 if lanes.time[0] >= len(window) else 0):
        for b in range(streams):
            for i in range(window.shape[2]):
                window[t, b, i] = window[t + 1, b, i]
