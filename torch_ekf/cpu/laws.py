"""The built-in schedules as rows of the table that the kernels read."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..filter.moments import DECAY, POWER, RECENT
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
from .kernels import q_laws, r_laws
from .kernels import work as at
from .kernels.work import Work

Routine = Callable[[Work, int], None]
_BASES = (ConstantR, AnnealedR, InnovationR, RecentErrorR)
_REMEMBERING = (MaxLikelihoodQ, DriftQ, LabelDriftQ)
_QS = (float, ConstantQ, AnnealedQ, DecayingQ, ErrorScaledQ, *_REMEMBERING)


class Entry(NamedTuple):
    """What becomes a `work.Law`."""

    routine: Routine
    numbers: tuple[float, ...]  # a, b, c and d
    memory: Tensor | None = None
    trend: Tensor | None = None
    turn: int = at.LEVELS
    span: tuple[int, ...] | None = None

    def fields(self, address: int) -> tuple[float, ...]:
        places = (0 if part is None else part.data_ptr() for part in (self.memory, self.trend))
        extent = self.span or ((0, 0) if self.memory is None else self.memory.shape)
        return address, self.turn, *places, *extent, *(*self.numbers, 0.0, 0.0, 0.0)[:4]


def _unwrapped(r: Law) -> list[Law] | None:
    """Outermost first. The kernels have a base, inside a RobustR, inside a LyapunovR, or fewer."""
    chain = [r]
    if type(r) is LabelR:
        return chain
    for wrapper in (LyapunovR, RobustR):
        if type(chain[-1]) is wrapper:
            chain.append(chain[-1]._family()[1])
    return chain if type(chain[-1]) in _BASES else None


def _has_kernel(sources: Sequence[Source]) -> bool:
    remembering = [id(q) for q, _ in sources if type(q) in _REMEMBERING]
    known = all(type(q) in _QS for q, _ in sources)
    return known and len(set(remembering)) == len(remembering)  # a memory moves on only once


def uncompiled(noise: Noise) -> list[str]:
    """Which of "R" and "Q" Python must give."""
    return ["R"] * (_unwrapped(noise.r) is None) + ["Q"] * (not _has_kernel(noise.sources))


def _curve(law: AnnealedR | AnnealedQ) -> tuple[float, ...]:
    return law.start, law.end, law.steps, law.mode == "linear"


def _of_r(r: Law, error: Tensor) -> Entry:
    match r:
        case LyapunovR():
            return Entry(r_laws.lyapunov, (r.printed,), turn=at.GUARDS)
        case RobustR():
            memory = None if r.c else r._recall(error)
            return Entry(r_laws.robust, (r.c or 0.0,), memory, turn=at.CLIPS)
        case LabelR():
            return Entry(r_laws.labels, (r.CLEAN, r.LEAST, r.REACH, r.EARLY), r._recall(error))
        case RecentErrorR():
            return Entry(r_laws.shared_error, (RECENT, r.floor))
        case InnovationR() if r.decay == DECAY:
            return Entry(r_laws.shared_error, (POWER, r.floor))
        case InnovationR():
            return Entry(r_laws.own_error, (r.decay, r.floor), r._recall(error))
        case AnnealedR():
            return Entry(r_laws.annealed, _curve(r))
    assert isinstance(r, ConstantR)
    return Entry(r_laws.constant, (r.value,))


def _of_q(q: float | Law, p0: Tensor, outputs: int, one_layer: bool) -> Entry:
    match q:
        case DriftQ() | LabelDriftQ():
            trend, memory = q._recall(p0, outputs, one_layer)
            routine = q_laws.drift if isinstance(q, DriftQ) else q_laws.label_drift
            return Entry(routine, (q.MEMORY, q.RATE, q.LEAST, q.MOST), memory, trend)
        case MaxLikelihoodQ():
            return Entry(q_laws.most_likely, (q.q0, q.floor, q.cap, q.window), q._recall(p0))
        case ErrorScaledQ():
            return Entry(q_laws.error_scaled, (q.scale, q.anneal))
        case DecayingQ():
            return Entry(q_laws.decaying, (q.start,))
        case AnnealedQ():
            return Entry(q_laws.annealed, _curve(q))
        case ConstantQ():
            q = float(q.value)
    assert isinstance(q, float)
    return Entry(q_laws.constant, (q,))


def of_r(r: Law, error: Tensor) -> list[Entry]:
    """With memories as wide as `error`. Empty if Python must give this R."""
    return [_of_r(law, error) for law in _unwrapped(r) or ()]


def of_q(sources: Sequence[Source], p0: Tensor, outputs: int, one_layer: bool) -> list[Entry]:
    """One for each span of the weights. Empty if Python must give Q."""
    return [
        _of_q(q, p0, outputs, one_layer)._replace(turn=at.DRIFTS, span=span.indices(len(p0))[:2])
        for q, span in (sources if _has_kernel(sources) else ())
    ]
