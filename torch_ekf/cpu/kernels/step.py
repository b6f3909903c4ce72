"""The twin of `filter.step.plan_step` and its commit.

It takes the rows in the RAW tables and J. Whatever is rare, such as a P that needs repair, it
defers to the tensor engine.
"""

import numpy as np
from numba import int64

from ...filter.moments import DECAY
from ...filter.state import (
    CLOCK,
    GATED,
    GATED_ROWS,
    INDEX,
    LEVEL,
    PLANNED,
    SKIPPED,
    SKIPPED_ROWS,
    START,
)
from ..blas import Integers, Reals, pointer
from ..jit import call, helper, routine
from . import covariance, rows
from . import work as at
from .work import Work


@helper
def exchange(storage: Integers, vector: Reals, add: bool) -> None:
    """Read the tensors into `vector`, or add it to them, where they lie."""
    start = 0
    for p in range(len(storage)):
        part = vector[start : start + storage[p, 1]]
        doubles, singles = pointer(storage[p, 0], np.float64), pointer(storage[p, 0], np.float32)
        for i in range(len(part)):
            if not add:
                part[i] = doubles[i] if storage[p, 2] == 8 else singles[i]
            elif storage[p, 2] == 8:
                doubles[i] += part[i]
            else:
                singles[i] += part[i]
        start += len(part)


@helper
def _record(work: Work, counted: bool, taken: bool) -> None:
    job, ledger, gated = work.job[0], work.ledger, work.job[0].good - work.job[0].used
    ledger[INDEX] += counted
    ledger[CLOCK] += 1
    ledger[SKIPPED] += job.bad > 0
    ledger[SKIPPED_ROWS] += job.bad
    ledger[GATED] += gated > 0 and not job.used
    ledger[GATED_ROWS] += gated
    for k in range(1 + job.r_laws if counted else 0):
        law = work.laws[max(k - 1, 0)]
        memory = pointer(law.memory if k else int64(work.memory.ctypes.data), work.memory)
        height, width = (law.start, law.stop) if k else work.memory.shape
        for i in range(height):
            for o in range(width):
                memory[i * width + o] = work.drafts[k, i, o]
    job.stage, job.taken, job.compiled = at.DONE, taken, True


@helper
def _prepare(work: Work) -> None:
    """All that R may depend on."""
    job, ledger = work.job[0], work.ledger
    if job.bound:
        call(job.bound, (work, int64(0)))
    if job.add_prior and job.used:
        call(job.add_prior, (work, int64(0)))
    planned = ledger[PLANNED]
    job.progress = min((ledger[CLOCK] - ledger[START]) / planned, 1.0) if planned else -1.0
    job.chunked = job.rows > len(work.V)
    if job.wants_hph or not job.chunked:
        covariance.multiply(work)
    for i in range(len(work.memory)):
        for o in range(work.memory.shape[1]):
            work.drafts[0, i, o] = work.memory[i, o]


@helper
def _run_laws(work: Work, turn: int) -> None:
    for k in range(len(work.laws)):
        if work.laws[k].turn == turn:
            call(work.laws[k].routine, (work, k))


@helper
def _measurement_noise(work: Work) -> None:
    """Fill NOISE, and draft the memories. Until the end, its first column is a factor on R."""
    job, tables, moments = work.job[0], work.tables, work.drafts[0]
    samples, outputs, noise = job.samples, tables.shape[2], tables[at.NOISE]
    for b in range(samples):
        noise[b, 0] = 1.0
    _run_laws(work, int64(at.CLIPS))
    error, target = tables[at.ERROR, :samples], tables[at.TARGET]
    job.relative_error = rows.track(moments, error, target, tables[at.WEIGHT], DECAY)
    _run_laws(work, int64(at.LEVELS))
    for b in range(samples):
        factor = noise[b, 0]
        for o in range(outputs):
            noise[b, o] = factor * moments[LEVEL, o]
    _run_laws(work, int64(at.GUARDS))


@helper
def _finish(work: Work) -> None:
    job, by_weight = work.job[0], work.by_weight
    _run_laws(work, int64(at.DRIFTS))
    for j in range(len(work.q_scale)):
        by_weight[at.Q, j] *= work.q_scale[j]
    if job.bound:
        call(job.bound, (work, int64(1)))
    covariance.commit(work)
    exchange(work.storage, by_weight[at.DELTA], at.YES)


@routine
def advance(work: Work, _: int) -> None:
    """Take a step, or go on with one whose R or Q Python has filled in. See `job.stage` after."""
    job, outputs = work.job[0], work.tables.shape[2]
    if job.stage == at.DONE:
        if job.weight_limit or job.weight_decay:
            exchange(work.storage, work.by_weight[at.W], at.NO)
        rows.screen(work)
        if not job.good or not job.r_factor:
            _record(work, at.NO, at.NO)
            return
        _prepare(work)
        _measurement_noise(work)
        if job.python_r:  # there were no laws to run, but the moments are drafted
            job.stage = at.NEEDS_R
            return
    if job.stage != at.NEEDS_Q:
        for i in range(job.used):
            b, o = divmod(work.places[i], outputs)
            work.by_row[at.R, i] = job.r_factor * work.tables[at.NOISE, b, o]
        if job.used and not covariance.condition(work):
            job.stage = at.DEFERRED
            return
        if job.used and job.find_variances:
            call(job.find_variances, (work, int64(0)))
        if job.used and job.python_q:
            job.stage = at.NEEDS_Q
            return
    if job.used:
        _finish(work)
    _record(work, job.good > 0, job.used > 0)
