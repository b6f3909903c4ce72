"""Twins of the built-in schedules for R."""

import math

from ...filter.moments import DECAY, POWER, RECENT, SEEN
from ...filter.state import INDEX, LEVEL
from ...schedules.r import ROBUST_BOUND
from ..blas import Reals, pointer
from ..jit import helper
from . import work as at
from .laws import INNOVATION, LABEL, LYAPUNOV, RECENT_ERROR, ROBUST, by_the_clock
from .rows import track
from .work import Law, Work


@helper
def _follow_median(draft: Reals, tables: Reals, samples: int, o: int) -> float:
    count = size = lean = 0.0
    for b in range(samples):
        count += tables[at.WEIGHT, b, o] > 0
        size += abs(tables[at.ERROR, b, o])
    median = (draft[0, o] if draft[1, o] > 0 else size / max(count, 1.0)) + 1e-12
    for b in range(samples):
        if tables[at.WEIGHT, b, o] > 0:
            size = abs(tables[at.ERROR, b, o])
            lean += (1.0 if size > median else -1.0 if size < median else 0.0) / count
    draft[1, o] += count
    rate = 1 - 0.99**count * (1 - count / (draft[1, o] + 1))
    draft[0, o] = median * math.exp(rate * lean)
    return draft[0, o]


@helper
def _clip_outliers(c: float, draft: Reals, tables: Reals, samples: int) -> None:
    """Leaves each sample's factor on R in the first column of NOISE."""
    outputs = tables.shape[2]
    for o in range(outputs):
        bound = c if c else ROBUST_BOUND * _follow_median(draft, tables, samples, o)
        for b in range(samples):
            e = tables[at.ERROR, b, o]
            tables[at.NOISE, b, 0] += e * e / (bound * bound) / (1 if c else outputs)
            tables[at.ERROR, b, o] = min(max(e, -bound), bound)
            tables[at.TARGET, b, o] += tables[at.ERROR, b, o] - e


@helper
def _guard_outliers(work: Work, printed: float) -> None:
    job, noise = work.job[0], work.tables[at.NOISE]
    h = squares = 0.0
    for i in range(job.used):
        h += work.by_row[at.HPH, i]
        squares += work.by_row[at.INNOVATION, i] * work.by_row[at.INNOVATION, i]
    r = (3 * h + squares / 64) / (2 * max(job.used, 1))
    for b in range(job.samples if squares > 192 * h else 0):
        for o in range(noise.shape[1]):
            noise[b, o] = r if printed else max(r, noise[b, o])


@helper
def _of_labels(work: Work, law: Law, draft: Reals) -> float:
    """Returns the level, and leaves each sample's R in the first column of NOISE."""
    job, tables = work.job[0], work.tables
    samples, outputs = job.samples, tables.shape[2]
    root, weight, noise = (
        tables[at.SPARE, :samples, :1],
        tables[at.SPARE + 1, :samples, :1],
        tables[at.NOISE],
    )
    for b in range(samples):
        odds = weight[b, 0] = noise[b, 0] = 0.0
        for o in range(outputs):
            odds += tables[at.ERROR, b, o] * tables[at.ERROR, b, o]
            weight[b, 0] += tables[at.WEIGHT, b, o] / outputs
        root[b, 0] = math.sqrt(odds / (1 + odds))
    track(draft, root, root, weight, DECAY)
    miss = draft[RECENT, 0] / law.a
    level = min(max(miss * miss, draft[SEEN, 0] / law.d, law.b), 1.0)
    for i in range(job.used):
        b, o = divmod(work.places[i], outputs)
        noise[b, 0] += (
            tables[at.ERROR, b, o] * tables[at.ERROR, b, o] * work.by_row[at.HPH, i] / law.c
        )
    for b in range(samples):
        noise[b, 0] = max(level, noise[b, 0]) / level
    return level


@helper
def measurement_noise(work: Work) -> None:
    """Fill NOISE, and draft the memories. Until the end, its first column is a factor on R."""
    job, tables, laws, moments = work.job[0], work.tables, work.laws, work.drafts[0]
    samples, outputs, noise = job.samples, tables.shape[2], tables[at.NOISE]
    for b in range(samples):
        noise[b, 0] = 1.0
    for k in range(job.r_laws):
        memory = pointer(laws[k].memory, work.memory)
        for i in range(laws[k].start):
            for o in range(laws[k].stop):
                work.drafts[k + 1, i, o] = memory[i * laws[k].stop + o]
        if laws[k].kind == ROBUST:
            _clip_outliers(laws[k].a, work.drafts[k + 1], tables, samples)
    base, own = laws[job.r_laws - 1], work.drafts[job.r_laws]
    error, target, weight = (
        tables[at.ERROR, :samples, :outputs],
        tables[at.TARGET, :samples, :outputs],
        tables[at.WEIGHT, :samples, :outputs],
    )
    job.relative_error = track(moments, error, target, weight, DECAY)
    if base.kind == INNOVATION and base.memory:
        track(own, error, error, weight, base.a)
    level = (
        _of_labels(work, base, own)
        if base.kind == LABEL
        else by_the_clock(base, work.ledger[INDEX])
    )
    for o in range(outputs):
        if base.kind == INNOVATION:
            level = max((own if base.memory else moments)[POWER, o], base.b)
        elif base.kind == RECENT_ERROR:
            level = max(moments[RECENT, o], base.a)
        moments[LEVEL, o] = level
    for b in range(samples):
        factor = noise[b, 0]
        for o in range(outputs):
            noise[b, o] = factor * moments[LEVEL, o]
    if laws[0].kind == LYAPUNOV:
        _guard_outliers(work, laws[0].a)
