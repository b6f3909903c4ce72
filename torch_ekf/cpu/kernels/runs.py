"""Many steps in one call. Each returns how far it got: short of `stop`, a step waits for Python.

When Python has finished that step, the run is called again from there, to `resume`.
"""

import math

from numba import int64

from ...filter.state import INDEX
from ..blas import Reals
from ..jit import call, helper, kernel
from ..tape.table import Program
from . import streams
from . import work as at
from .streams import Lanes
from .work import Work


@helper
def _step(work: Work, samples: int) -> bool:
    """On the predictions, targets, weights and J of these samples. True if it is done."""
    job = work.job[0]
    job.stage, job.samples = at.DONE, samples
    if job.apply_cost:
        call(job.apply_cost, (work, int64(0)))
    if job.stage == at.DONE and (job.defers or (job.opening and not work.ledger[INDEX])):
        job.stage = at.DEFERRED
    if job.stage == at.DONE:
        call(job.advance, (work, int64(0)))
    return job.stage == at.DONE


@kernel
def take_step(parts: Work) -> None:
    """On the rows in the tables, or on with a step whose R or Q Python has filled in."""
    work = at.as_work(parts)
    call(work.job[0].advance, (work, int64(0)))


@kernel
def run_batches(
    parts: Work,
    program: Program,
    linearize: int,
    x: Reals,
    y: Reals,
    weight: Reals,
    size: int,
    start: int,
    stop: int,
    resume: bool,
) -> int:
    """Steps on batches of `size` rows. `job.loss` gains each one's mean cost."""
    work = at.as_work(parts)
    job, tables = work.job[0], work.tables
    for first in range(start, stop, size):
        samples = min(size, stop - first)
        if first > start or not resume:
            job.cost_sum = job.cost_weight = 0.0
            inputs, prediction = x[first : first + samples], tables[at.PREDICTION]
            given = (
                program,
                at.NO,
                x[:, :0],
                inputs,
                prediction,
                work.by_sample[:, :, :0],
                work.by_sample,
            )
            call(linearize, given)
            for b in range(samples):
                finite = True
                for i in range(x.shape[1]):
                    finite &= math.isfinite(inputs[b, i])
                for o in range(y.shape[1]):
                    prediction[b, o] = prediction[b, o] if finite else math.nan
                    tables[at.RAW_TARGET, b, o] = y[first + b, o]
                    tables[at.RAW_ERROR, b, o] = y[first + b, o] - prediction[b, o]
                    tables[at.RAW_WEIGHT, b, o] = weight[first + b, o] if len(weight) else 1.0
            if not _step(work, samples):
                return first
        if not job.apply_cost:
            job.cost_sum, job.cost_weight = job.squares, job.weight
        job.loss += job.cost_sum / job.cost_weight if job.cost_weight else 0.0
    return stop


@helper
def _through_window(work: Work, lanes: Lanes, program: Program, primed: bool) -> None:
    """BPTT. The state moves on only once the window is full."""
    tables, depth, time = work.tables, len(lanes.window), lanes.time[0]
    past, count = min(time, depth - 1), len(lanes.state)
    for b in range(count):
        for i in range(lanes.inputs.shape[1]):
            lanes.window[past, b, i] = lanes.inputs[b, i]
    window, H = lanes.window[: past + 1 if primed else 1], work.J[: count * tables.shape[2]]
    given = (
        program,
        time < depth,
        lanes.state,
        window,
        lanes.values,
        tables[at.PREDICTION, :count],
        H,
        lanes.frames,
    )
    call(lanes.course[0].derive, given)
    for b in range(count):
        for o in range(tables.shape[2]):
            tables[at.RAW_ERROR, b, o] = tables[at.RAW_TARGET, b, o] - tables[at.PREDICTION, b, o]
        for i in range(lanes.state.shape[1] if past + 1 < depth else 0):
            lanes.values[b, i] = lanes.state[b, i]


@kernel
def run_streams(
    parts: Work,
    program: Program,
    lane_parts: Lanes,
    u: Reals,
    target: Reals,
    weight: Reals,
    start: int,
    stop: int,
    resume: bool,
) -> int:
    """Time steps of a (streams, time, ...) batch. The job's sums gain each filter step's costs."""
    work, lanes = at.as_work(parts), streams.as_lanes(lane_parts)
    job, course = work.job[0], lanes.course[0]
    for t in range(start, stop):
        primed = lanes.time[0] >= course.priming
        if t > start or not resume:
            streams.read(work, lanes, u, target, weight, t)
            if len(lanes.window):
                _through_window(work, lanes, program, primed)
            else:
                fresh = lanes.time[0] == 0
                call(
                    course.derive,
                    (
                        program,
                        fresh,
                        lanes.state,
                        lanes.inputs,
                        lanes.values,
                        lanes.by_state,
                        lanes.total,
                    ),
                )
                streams.propagate(work, lanes)
            streams.guard(work, lanes)
            if primed and not _step(work, len(u)):
                return t
        if primed and not job.apply_cost:
            job.cost_sum += job.squares
            job.cost_weight += job.weight
        streams.move_on(work, lanes, primed and job.taken > 0 and course.correct_state > 0)
    return stop
