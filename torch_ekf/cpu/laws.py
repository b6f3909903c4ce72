"""The built-in schedules as rows of the table that the kernels read."""

from collections.abc import Sequence

from torch import Tensor

from ..filter.moments import DECAY
from ..filter.noise import Law, Noise, Source
from ..schedules import (
    AnnealedQ,
    AnnealedR,
    ConstantQ,
    ConstantR,
    DecayingQ,
    ErrorScaledQ,
    InnovationR,
    LyapunovR,
    MaxLikelihoodQ,
    RobustR,
)
from ..schedules.defaults import DriftQ, LabelDriftQ, LabelR, RecentErrorR
from .kernels import laws as kinds

Row = tuple[float, ...]  # the fields of a `work.Law`
_REMEMBERING = (MaxLikelihoodQ, DriftQ, LabelDriftQ)


def _row(
    kind: int, *numbers: float, memory: Tensor | None = None, trend: Tensor | None = None
) -> Row:
    addresses = (0 if part is None else part.data_ptr() for part in (memory, trend))
    shape = memory.shape if memory is not None and memory.ndim == 2 else (0, 0)
    return (kind, *addresses, *shape, *numbers, *[0.0] * (4 - len(numbers)))


STAND_IN = [_row(kinds.CONSTANT, 1.0)]


def _by_the_clock(law: float | Law) -> Row:
    """Empty for a law that reads more than the step's index."""
    if isinstance(law, float):
        return _row(kinds.CONSTANT, law)
    if type(law) is ConstantR or type(law) is ConstantQ:
        return _row(kinds.CONSTANT, law.value)
    if type(law) is AnnealedR or type(law) is AnnealedQ:
        return _row(kinds.ANNEALED, law.start, law.end, law.steps, law.mode == "linear")
    return _row(kinds.DECAYING, law.start) if type(law) is DecayingQ else ()


def _unwrapped(r: Law) -> list[Law] | None:
    """Outermost first. The kernels have a base, inside a RobustR, inside a LyapunovR, or fewer."""
    chain = [r]
    if type(r) is LabelR:
        return chain
    for wrapper in (LyapunovR, RobustR):
        if type(chain[-1]) is wrapper:
            chain.append(chain[-1]._family()[1])
    return (
        chain
        if type(chain[-1]) in (InnovationR, RecentErrorR) or _by_the_clock(chain[-1])
        else None
    )


def _has_kernel(sources: Sequence[Source]) -> bool:
    remembering = [id(q) for q, _ in sources if type(q) in _REMEMBERING]
    known = all(type(q) in (ErrorScaledQ, *_REMEMBERING) or _by_the_clock(q) for q, _ in sources)
    return known and len(set(remembering)) == len(remembering)  # a memory moves on only once


def uncompiled(noise: Noise) -> list[str]:
    """Which of "R" and "Q" Python must give."""
    return ["R"] * (_unwrapped(noise.r) is None) + ["Q"] * (not _has_kernel(noise.sources))


def _of_r(r: Law, error: Tensor) -> Row:
    if isinstance(r, LyapunovR):
        return _row(kinds.LYAPUNOV, r.printed)
    if isinstance(r, RobustR):
        return _row(kinds.ROBUST, r.c or 0.0, memory=None if r.c else r._recall(error))
    if isinstance(r, RecentErrorR):
        return _row(kinds.RECENT_ERROR, r.floor)
    if isinstance(r, LabelR):
        return _row(kinds.LABEL, r.CLEAN, r.LEAST, r.REACH, r.EARLY, memory=r._recall(error))
    if isinstance(r, InnovationR):
        memory = None if r.decay == DECAY else r._recall(error)
        return _row(kinds.INNOVATION, r.decay, r.floor, memory=memory)
    return _by_the_clock(r)


def _of_q(q: float | Law, p0: Tensor, outputs: int, one_layer: bool) -> Row:
    if isinstance(q, ErrorScaledQ):
        return _row(kinds.ERROR_SCALED, q.scale, q.anneal)
    if isinstance(q, (DriftQ, LabelDriftQ)):
        trend, memory = q._recall(p0, outputs, one_layer)
        kind = kinds.DRIFT if isinstance(q, DriftQ) else kinds.LABEL_DRIFT
        return _row(kind, q.MEMORY, q.RATE, q.LEAST, q.MOST, memory=memory, trend=trend)
    if isinstance(q, MaxLikelihoodQ):
        return _row(kinds.MAX_LIKELIHOOD, q.q0, q.floor, q.cap, q.window, memory=q._recall(p0))
    return _by_the_clock(q)


def of_r(r: Law, error: Tensor) -> list[Row] | None:
    """Outermost first, with memories as wide as `error`. None if Python must give this R."""
    chain = _unwrapped(r)
    return None if chain is None else [_of_r(law, error) for law in chain]


def of_q(sources: Sequence[Source], p0: Tensor, outputs: int, one_layer: bool) -> list[Row] | None:
    """One for each span of the weights. None if Python must give Q."""
    if not _has_kernel(sources):
        return None
    rows = [(_of_q(q, p0, outputs, one_layer), span.indices(len(p0))) for q, span in sources]
    return [(*row[:3], start, stop, *row[5:]) for row, (start, stop, _) in rows]
