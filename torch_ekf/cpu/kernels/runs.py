"""Many steps in one call. Each returns how far it got: short of `stop`, a step waits for Python.

When Python has finished that step, the run is called again from there, to `resume`.
"""

import math
from typing import NamedTuple

from numba import int64

from ...filter.state import INDEX
from ..blas import Integers, Reals
from ..jit import call, helper, kernel, routine
from ..tape.table import Program
from . import streams
from . import work as at
from .step import exchange
from .streams import Lanes
from .work import Work


class Batches(NamedTuple):
    program: Program
    linearize: int  # its address
    size: int
    x: Reals
    y: Reals
    weight: Reals  # or empty
    # Tensors to read first, listed as in `Work.storage`, and the memory of x and y that they fill.
    sources: Integers
    staged: Reals


class Sequences(NamedTuple):
    """The arrays are (streams, time, ...)."""

    lanes: Lanes  # packed
    u: Reals
    target: Reals
    weight: Reals  # or empty


@kernel
def enter(address: int, work: int, data: int, start: int, stop: int, resume: bool) -> int:
    """Python's way into any of the routines, on the addresses of what it has `Packed`."""
    return call(address, (work, data, start, stop, resume))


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


@routine
def run_batches(work: Work, batches: Batches, start: int, stop: int, resume: bool) -> int:
    """`job.loss` gains the mean cost of each batch."""
    job, tables = work.job[0], work.tables
    x, y, weight, size = batches.x, batches.y, batches.weight, batches.size
    exchange(batches.sources, batches.staged, at.NO)
    for first in range(start, stop, size):
        samples = min(size, stop - first)
        if first > start or not resume:
            job.cost_sum = job.cost_weight = 0.0
            inputs, prediction = x[first : first + samples], tables[at.PREDICTION]
            given = (
                batches.program,
                at.NO,
                x[:, :0],
                inputs,
                prediction,
                work.by_sample[:, :, :0],
                work.by_sample,
            )
            call(batches.linearize, given)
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
def _through_window(work: Work, lanes: Lanes, primed: bool) -> None:
    """BPTT. The state moves on only once the window is full."""
    tables, depth, time = work.tables, len(lanes.window), lanes.time[0]
    past, count = min(time, depth - 1), len(lanes.state)
    for b in range(count):
        for i in range(lanes.inputs.shape[1]):
            lanes.window[past, b, i] = lanes.inputs[b, i]
    window, H = lanes.window[: past + 1 if primed else 1], work.J[: count * tables.shape[2]]
    given = (
        lanes.program,
        time < depth,
        lanes.state,
        window,
        lanes.values,
        tables[at.PREDICTION, :count],
        H,
        lanes.frames,
    )
    call(lanes.derive, given)
    for b in range(count):
        for o in range(tables.shape[2]):
            tables[at.RAW_ERROR, b, o] = tables[at.RAW_TARGET, b, o] - tables[at.PREDICTION, b, o]
        for i in range(lanes.state.shape[1] if past + 1 < depth else 0):
            lanes.values[b, i] = lanes.state[b, i]


@routine
def run_streams(work: Work, data: Sequences, start: int, stop: int, resume: bool) -> int:
    """Time steps. The job's sums gain each filter step's costs."""
    job, lanes, u = work.job[0], data.lanes, data.u
    for t in range(start, stop):
        primed = lanes.time[0] >= lanes.priming
        if t > start or not resume:
            streams.read(work, lanes, u, data.target, data.weight, t)
            if len(lanes.window):
                _through_window(work, lanes, primed)
            else:
                fresh = lanes.time[0] == 0
                call(
                    lanes.derive,
                    (
                        lanes.program,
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
        streams.move_on(work, lanes, primed and job.taken > 0 and lanes.correct_state > 0)
    return stop
