"""Twins of the built-in schedules for Q. They write their memories: the step is certain by now."""

import math

from ...filter.moments import RECENT
from ...filter.state import INDEX, LEVEL
from ...schedules.defaults import BY_OUTPUT, SEARCH, TINY, DriftQ, LabelDriftQ
from ..blas import pointer
from ..jit import helper, routine
from . import work as at
from .r_laws import annealing
from .work import Law, Work

_SEARCH_SCALE, _KNEE, _CEILING = SEARCH.scale, DriftQ.KNEE, DriftQ.CEILING
_DOUBT, _LABEL_DOUBT = DriftQ.DOUBT, LabelDriftQ.DOUBT


@helper
def _fill(work: Work, k: int, q: float) -> None:
    span = work.by_weight[at.Q, work.laws[k].start : work.laws[k].stop]
    for j in range(len(span)):
        span[j] = q


@helper
def _samples_left(work: Work) -> tuple[float, float]:
    """The step's samples, and the share of a planned run that is still to come."""
    job = work.job[0]
    return job.good / work.tables.shape[2], 1 - max(job.progress, 0.0)


@helper
def _searching(work: Work) -> float:
    samples, left = _samples_left(work)
    return 30 * samples * left**8.0 * math.sqrt(work.job[0].relative_error)


@routine
def constant(work: Work, k: int) -> None:
    _fill(work, k, work.laws[k].a)


@routine
def annealed(work: Work, k: int) -> None:
    _fill(work, k, annealing(work.laws[k], work.ledger[INDEX]))


@routine
def decaying(work: Work, k: int) -> None:
    _fill(work, k, work.laws[k].a / (work.ledger[INDEX] + 1))


@routine
def error_scaled(work: Work, k: int) -> None:
    """With the scale a, and annealed if b."""
    job, law = work.job[0], work.laws[k]
    steady = _samples_left(work)[0] * job.relative_error
    _fill(work, k, law.a * (_searching(work) if law.b and job.progress >= 0 else steady))


@routine
def most_likely(work: Work, k: int) -> None:
    """a, b, c and d are q0, the floor, the cap and the window."""
    law = work.laws[k]
    history, window, by_weight = pointer(law.memory, work.memory), int(law.d), work.by_weight
    n = by_weight.shape[1]
    filled = history[0] >= 0
    for j in range(n):
        square, variance = (
            by_weight[at.DELTA, j] * by_weight[at.DELTA, j],
            by_weight[at.VARIANCE, j],
        )
        by_weight[at.FADE, j] = square + variance - history[n + j]
    for t in range(window - 1):
        for j in range(n):
            by_weight[at.FADE, j] += history[2 * (t + 1) * n + j]
        for j in range(2 * t * n, 2 * (t + 1) * n):
            history[j] = history[j + 2 * n]
    for j in range(n):
        history[2 * (window - 1) * n + j] = by_weight[at.DELTA, j] * by_weight[at.DELTA, j]
        history[(2 * window - 1) * n + j] = by_weight[at.VARIANCE, j]
    for j in range(law.start, law.stop):
        value = min(max(by_weight[at.FADE, j] / window, law.b), law.c)
        by_weight[at.Q, j] = value if filled else law.a


@helper
def _by_trend(work: Work, law: Law, samples: float, drift: bool) -> float:
    """Q for each sample. The law's a, b, c and d are its MEMORY, RATE, LEAST and MOST."""
    job, tables, level, n = work.job[0], work.tables, work.drafts[0, LEVEL], work.H.shape[1]
    trend, memory = pointer(law.trend, work.memory), pointer(law.memory, work.memory)
    along, chance, fade = 0.0, 0.0, math.exp(-math.sqrt(samples) / law.a)
    for i in range(job.used):
        (b, o), foreseen, squares = divmod(work.places[i], len(level)), 0.0, 0.0
        for j in range(n):
            foreseen += work.H[i, j] * trend[j]
            squares += work.H[i, j] * work.H[i, j]
        foreseen *= tables[at.SCALE, b, o]
        pull = foreseen / (work.memory[RECENT, o] + 1e-9 * level[o] if drift else level[o])
        along, chance = along + pull * tables[at.ERROR, b, o], chance + pull * foreseen
        if drift:
            memory[BY_OUTPUT + o] += squares
    for j in range(n):
        trend[j] = fade * trend[j] + work.by_weight[at.DELTA, j]
    z, root = (
        min(max(along / (math.sqrt(samples * chance) + TINY), -10.0), 10.0),
        math.sqrt(samples),
    )
    push = max(math.exp((_KNEE - memory[0]) / 2), 1.0) * (z - _DOUBT) if drift else z - _LABEL_DOUBT
    memory[0] = min(max(memory[0] + law.b * root * push, law.c), law.d)
    if not drift:
        return math.exp(memory[0])
    memory[1] = min(max(memory[1] + 0.4 * root * (z - 0.5), 0.0), 10.0)
    surge, memory[2] = min(max(z, 0.0), memory[2]), abs(z)
    memory[3] += samples
    share, information = math.exp(min(memory[0] + memory[1] + 2.5 * surge, law.d)), 0.0
    for o in range(len(level)):
        information += memory[BY_OUTPUT + o] / level[o] / len(level)
    return share * memory[3] / (information + TINY) if information > TINY else 0.0


@routine
def drift(work: Work, k: int) -> None:
    job, (samples, left) = work.job[0], _samples_left(work)
    if job.progress >= 0 and not job.one_layer:
        _fill(work, k, _SEARCH_SCALE * _searching(work))
    else:
        q = _by_trend(work, work.laws[k], samples, at.YES) * samples * left
        _fill(work, k, q if job.one_layer else min(q, _CEILING))


@routine
def label_drift(work: Work, k: int) -> None:
    samples, left = _samples_left(work)
    _fill(work, k, _by_trend(work, work.laws[k], samples, at.NO) * samples * left)
