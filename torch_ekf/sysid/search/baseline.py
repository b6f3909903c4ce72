"""The best linear model: its dead time, its time scale and its order."""

from typing import NamedTuple

import numpy as np

from . import arx
from .finish import Manner, finished
from .judging import Candidate, held_run, score
from .linear import reduced
from .model import Model
from .records import Fold, Record, total

_SCALES = (1, 4, 16, 64, 256)
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48)
_MANNER = Manner(least=2000, looseness=0.3)
_GAIN = 0.98  # a larger model must bring the error below this share, or the search soon stops


class Baseline(NamedTuple):
    """`best` validates best. `small` is the smallest that comes near, to start others from."""

    best: Candidate
    small: list[Candidate]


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


def _judged(name: str, models: list[Model], folds: list[Fold]) -> Candidate:
    run = np.concatenate([held_run(m, fold) for m, fold in zip(models, folds, strict=True)])
    return Candidate(
        name, 0, [*models], run, score(run, np.concatenate([f.targets() for f in folds])), _MANNER
    )


def arx_candidates(folds: list[Fold]) -> list[Candidate]:
    """The best ridge of each order and time scale, best first."""
    found: list[Candidate] = []
    for scale in _SCALES:
        own: list[Candidate] = []
        for ladder in zip(*(arx.models(fold.train, scale) for fold in folds), strict=False):
            name = "linear, ARX" if scale == 1 else f"linear, ARX on a time scale of {scale}"
            ridges = zip(*(models for _, models in ladder), strict=True)
            own.append(min((_judged(name, [*m], folds) for m in ridges), key=lambda c: c.score))
            if len(own) > 7 and min(c.score for c in own[-3:]) > _GAIN * min(
                c.score for c in own[:-3]
            ):
                break
        before = min((c.score for c in found), default=np.inf)
        found += own
        if scale > 4 and not any(c.score < 1.1 * before for c in own):
            break
    return sorted(found, key=lambda c: c.score)


def search(folds: list[Fold], sources: list[Candidate], seconds: float) -> Baseline:
    """Reduce the ARX models to rising orders, and fit each by its free run."""
    ladder: list[Candidate] = []
    m, p = folds[0].train[0].u.shape[1], folds[0].train[0].y.shape[1]
    for states in _ORDERS:
        source = next((c for c in sources if c.models[0].states >= states), None)
        if source is None or (ladder and 10 * states * (m + p) > p * total(folds[0].train)):
            break
        models = [
            finished(reduced(model, fold.train, states), fold.train, 0.3 * seconds, 6, _MANNER)
            for model, fold in zip(source.models, folds, strict=True)
            if isinstance(model, Model)
        ]
        ladder.append(_judged("linear", models, folds))
        scores = [c.score for c in ladder]
        patience = 3 if min(scores) < sources[0].score / _GAIN else 5
        if len(scores) > patience and min(scores[-patience:]) > _GAIN * min(scores[:-patience]):
            break
    lowest = min(c.score for c in ladder)
    best = next(c for c in ladder if c.score <= 1.01 * lowest)
    knee = next(i for i, c in enumerate(ladder) if c.score <= 1.1 * lowest)
    return Baseline(min(best, sources[0], key=lambda c: c.score), [ladder[knee], best])
