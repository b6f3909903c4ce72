"""Twins of the built-in schedules for R. Each is law k, and drafts its memory for the commit."""

import math

from ...filter.moments import DECAY, POWER, RECENT, SEEN
from ...filter.state import INDEX, LEVEL
from ...schedules.r import ROBUST_BOUND
from ..blas import Reals, pointer
from ..jit import helper, routine
from . import work as at
from .rows import track
from .work import Law, Work


@helper
def _recall(work: Work, k: int) -> None:
    law = work.laws[k]
    memory = pointer(law.memory, work.memory)
    for i in range(law.start):
        for o in range(law.stop):
            work.drafts[k + 1, i, o] = memory[i * law.stop + o]


@helper
def _set_level(work: Work, level: float) -> None:
    for o in range(work.memory.shape[1]):
        work.drafts[0, LEVEL, o] = level


@helper
def annealing(law: Law, index: int) -> float:
    """From a to b in c steps, linearly if d."""
    done = min(index / law.c, 1.0)
    return (1 - done) * law.a + done * law.b if law.d else law.a ** (1 - done) * law.b**done


@routine
def constant(work: Work, k: int) -> None:
    _set_level(work, work.laws[k].a)


@routine
def annealed(work: Work, k: int) -> None:
    _set_level(work, annealing(work.laws[k], work.ledger[INDEX]))


@routine
def shared_error(work: Work, k: int) -> None:
    """Row a of the filter's own moments, with the floor b."""
    law, moments = work.laws[k], work.drafts[0]
    for o in range(moments.shape[1]):
        moments[LEVEL, o] = max(moments[int(law.a), o], law.b)


@routine
def own_error(work: Work, k: int) -> None:
    """`InnovationR` with the decay a and the floor b."""
    law, own, error = work.laws[k], work.drafts[k + 1], work.tables[at.ERROR, : work.job[0].samples]
    _recall(work, k)
    track(own, error, error, work.tables[at.WEIGHT], law.a)
    for o in range(own.shape[1]):
        work.drafts[0, LEVEL, o] = max(own[POWER, o], law.b)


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


@routine
def robust(work: Work, k: int) -> None:
    """a is its c, or 0 to follow the median."""
    c, draft, tables = work.laws[k].a, work.drafts[k + 1], work.tables
    samples, outputs = work.job[0].samples, tables.shape[2]
    _recall(work, k)
    for o in range(outputs):
        bound = c if c else ROBUST_BOUND * _follow_median(draft, tables, samples, o)
        for b in range(samples):
            e = tables[at.ERROR, b, o]
            tables[at.NOISE, b, 0] += e * e / (bound * bound) / (1 if c else outputs)
            tables[at.ERROR, b, o] = min(max(e, -bound), bound)
            tables[at.TARGET, b, o] += tables[at.ERROR, b, o] - e


@routine
def lyapunov(work: Work, k: int) -> None:
    job, noise, printed = work.job[0], work.tables[at.NOISE], work.laws[k].a
    h = squares = 0.0
    for i in range(job.used):
        h += work.by_row[at.HPH, i]
        squares += work.by_row[at.INNOVATION, i] * work.by_row[at.INNOVATION, i]
    r = (3 * h + squares / 64) / (2 * max(job.used, 1))
    for b in range(job.samples if squares > 192 * h else 0):
        for o in range(noise.shape[1]):
            noise[b, o] = r if printed else max(r, noise[b, o])


@routine
def labels(work: Work, k: int) -> None:
    """a, b, c and d are CLEAN, LEAST, REACH and EARLY."""
    job, tables, law, draft = work.job[0], work.tables, work.laws[k], work.drafts[k + 1]
    samples, outputs, noise = job.samples, tables.shape[2], tables[at.NOISE]
    root, weight = tables[at.SPARE, :samples, :1], tables[at.SPARE + 1, :samples, :1]
    _recall(work, k)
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
    _set_level(work, level)
