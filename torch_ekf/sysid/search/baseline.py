"""The best linear model: its dead time, its time scale and its order."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from . import arx
from .descent import Manner
from .finish import finished
from .judging import Candidate, held_run, is_slow, judged, leaders
from .linear import Reduction
from .model import Model
from .records import Fold, Record, is_driven, split, total
from .views import is_rising

_SCALES = (1, 4, 16, 64, 256)
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48)
_MANNER = Manner(least=4000, looseness=0.3)
_UNSURE = 10  # time constants in a record, below which a pole is hard to tell from 1
_GAIN = 0.98  # a larger model must bring the error below this share, or the search soon stops


class Baseline(NamedTuple):
    """The records without their dead time, their folds, and the linear models of those.

    `entrants` holds the best of each kind. Of those fitted by their free run, `best` is one, and
    `small` is the smallest that comes near it. `growth` is the largest pole of a one-step fit.
    """

    delays: tuple[int, ...]
    records: list[Record]
    folds: list[Fold]
    entrants: list[Candidate]
    best: Candidate
    small: Candidate
    growth: float


def search(records: list[Record], most_folds: int, seconds: float) -> Baseline:
    """A dead time is kept if an ARX model validates about as well with it as without."""
    delays = arx.dead_times(records)
    moved = delayed(records, delays)
    folds = _split(moved, most_folds)
    sources = _arx_candidates(folds)
    if most := max(delays):
        same_rows = [r.cut(most) for r in records if np.isfinite(r.y[most + 1 :]).any()]
        plain_folds = _split(same_rows, most_folds)
        plain = _arx_candidates(plain_folds)
        if 1.02 * plain[0].score < sources[0].score:
            delays, moved, folds, sources = (0,) * len(delays), records, plain_folds, plain
    ladder = _ladder(folds, sources, seconds / len(folds))
    sources += _integrating(folds, sources)
    lowest = min(c.rank for c in ladder)
    best, small = (next(c for c in ladder if c.rank <= near * lowest) for near in (1.01, 1.1))
    return Baseline(delays, moved, folds, leaders([best, *sources]), best, small, arx.growth(moved))


def _split(records: list[Record], most: int) -> list[Fold]:
    """A short record is cross-validated, since one fold of it would choose by luck."""
    size = total(records)
    if folds := split(records, min(most, 4 if size < 3000 else 2 if size < 8000 else 1)):
        return folds
    raise ValueError(
        "The targets are too few, or too close together, to hold some out. Give a longer record, "
        "or one with fewer gaps."
    )


def delayed(records: list[Record], delays: tuple[int, ...]) -> list[Record]:
    """Each input moved later by its dead time. The rows that then lack one are cut."""
    most = max(delays)
    return [
        Record(
            np.column_stack([u[most - d : len(u) - d, j] for j, d in enumerate(delays)]), y[most:]
        )
        for u, y in records
        if np.isfinite(y[most + 1 :]).any()
    ]


def _judged(name: str, line: int, models: Sequence[Model], folds: list[Fold]) -> Candidate:
    runs = [held_run(model, fold) for model, fold in zip(models, folds, strict=True)]
    return judged(name, line, models, runs, folds, _MANNER)


def _has_stalled(found: list[Candidate], patience: int) -> bool:
    scores = [c.score for c in found]
    return len(scores) > patience and min(scores[-patience:]) > _GAIN * min(scores[:-patience])


def _arx_candidates(folds: list[Fold], integrates: bool = False) -> list[Candidate]:
    """Of each order, ridge and time scale, until more of those stops helping; best first."""
    found: list[Candidate] = []
    for scale in _SCALES:
        if not (designs := min((arx.designs(fold.train, scale) for fold in folds), key=len)):
            break
        kind = ("linear ARX", -1) if scale == 1 else (f"linear ARX, time scale {scale}", -2)
        if integrates:
            kind = f"{kind[0]}, integrating", -3
            designs = [design._replace(integrates=True) for design in designs]
        own: list[Candidate] = []
        fits = zip(*(arx.models(fold.train, designs) for fold in folds), strict=True)
        for design, models in zip(designs, fits, strict=True):
            own.append(_judged(*kind, models, folds)._replace(design=design))
            if design.order > 16 and _has_stalled(own, 9):
                break
        before = min((c.score for c in found), default=np.inf)
        found += own
        if scale > 4 and not any(c.score < 1.1 * before for c in own):
            break
    return sorted(found, key=lambda c: c.rank)


def _integrating(folds: list[Fold], sources: list[Candidate]) -> list[Candidate]:
    """The ARX models with a pole held at 1, if one of the best is near that and they do better.

    Any inputs must drive that pole. If not, it has fitted a disturbance and would drift for ever.
    """
    if not any(is_slow(c.models[0], folds[0], _UNSURE) for c in leaders(sources)):
        return []
    better = [c for c in _arx_candidates(folds, integrates=True) if c.rank < sources[0].rank]
    if not is_driven(train := folds[0].train):
        return better
    return [
        c
        for c in better
        if all(isinstance(model, Model) and is_rising(model, train).any() for model in c.models)
    ]


def _ladder(folds: list[Fold], sources: list[Candidate], seconds: float) -> list[Candidate]:
    """The ARX models reduced to rising orders, and each fitted by its free run."""
    ladder: list[Candidate] = []
    m, p = folds[0].train[0].u.shape[1], folds[0].train[0].y.shape[1]

    @lru_cache(maxsize=4)
    def reductions(place: int) -> list[Reduction]:
        pairs = zip(sources[place].models, folds, strict=True)
        return [Reduction(model, fold.train) for model, fold in pairs if isinstance(model, Model)]

    for states in _ORDERS:
        large = [i for i, c in enumerate(sources) if c.states >= states]
        if not large or (ladder and 10 * states * (m + p) > p * total(folds[0].train)):
            break
        near = [i for i in large if sources[i].states <= 2 * states]  # it has less to lose
        starts = [[r.to(states) for r in reductions(i)] for i in sorted({large[0], *near[:1]})]
        start = min(starts, key=lambda found: sum(error for error, _ in found))
        work = seconds * (0.2 + states / 30)
        models = [
            finished(model, fold.train, work, 6, _MANNER)
            for (_, model), fold in zip(start, folds, strict=True)
        ]
        ladder.append(_judged("linear", 0, models, folds))
        has_caught_up = _GAIN * min(c.score for c in ladder) < sources[0].score
        if _has_stalled(ladder, 3 if has_caught_up else 5):
            break
    return ladder
