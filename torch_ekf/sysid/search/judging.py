"""Candidates, their free runs on held-out data, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..members import trimmed_mean
from .arx import Design
from .finish import Manner
from .model import Model, mean_square
from .records import Array, Fold, Record, sample
from .training import Trained

_ROUNDING = 1e-9  # of an output's deviation
_HARDER, _WILD, _REPEATS = 1.25, 10.0, 10


class Candidate(NamedTuple):
    """One model for each fold. Those with the same `line` descend from the same start.

    The linear ones have lines of 0 and below, and the ARX models among them a `design`.
    """

    name: str
    line: int
    models: list[Trained]
    run: Array
    score: float
    manner: Manner
    design: Design | None = None

    @property
    def states(self) -> int:
        return self.models[0].states


def held_run(model: Trained, fold: Fold) -> Array:
    """The free runs of the held stretches, end to end, to match `fold.targets()`."""
    window = fold.window
    return np.concatenate([model.simulate(r.u, r.y[:window])[window:] for r in fold.held])


def errors(run: Array, targets: Array) -> Array:
    """The RMSE of each output. A run that is not finite has an infinite one."""
    return np.sqrt(mean_square(np.nan_to_num(run, nan=np.inf) - targets))


def score(run: Array, targets: Array) -> float:
    return float(errors(run, targets).mean())


def is_stable(model: Trained, records: list[Record]) -> bool:
    """Whether it stays near the data under harder inputs, played backwards, or for long."""
    size = max(np.nanmax(np.abs(record.y)) for record in records)
    stretches = sample(records, 8000, 2000)
    loudest = max(records, key=lambda record: np.abs(record.u).max())
    peak = int(np.abs(loudest.u).max(1).argmax())
    for record in [*stretches[:12], loudest.cut(max(0, peak - 500), peak + 500)]:
        u = np.concatenate([record.u, _HARDER * record.u[::-1]])
        if not np.abs(model.simulate(u, record.y[:20])).max() < _WILD * size:
            return False
    u = np.tile(stretches[0].u[:2000], (_REPEATS, 1))  # a slow growth, unlike an integrator's drift
    run = np.abs(model.simulate(u, stretches[0].y[:20]))
    return bool(run.max() < 3 * max(size, run[: len(run) // 2].max()))


def combined(runs: Sequence[Array]) -> Array:
    return trimmed_mean([torch.from_numpy(run) for run in runs]).numpy()


def leaders(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The best of each line, best first."""
    best: dict[int, Candidate] = {}
    for candidate in sorted(candidates, key=lambda c: c.score):
        if np.isfinite(candidate.score):
            best.setdefault(candidate.line, candidate)
    return list(best.values())


def team(ranked: Sequence[Candidate], targets: Array, most: int, slack: float) -> list[Candidate]:
    """The most leaders whose combination is within `slack` of the best one's error.

    The winner of many candidates owes something to luck, and more members are safer on new data.
    For that reason too, the linear models stand alone unless the others are clearly better.
    """

    def widest(pool: Sequence[Candidate], slack: float) -> tuple[float, list[Candidate]]:
        teams = [[*pool[:size]] for size in range(1, min(most, len(pool)) + 1)]
        scored = [
            (score(combined([c.run for c in members]), targets), members) for members in teams
        ]
        limit = (1 + slack) * min(error for error, _ in scored)
        return next(entry for entry in reversed(scored) if entry[0] <= limit)

    linear = [c for c in ranked if c.line <= 0]
    error, members = widest(ranked, slack)
    if error >= (1 - slack / 4) * linear[0].score - _ROUNDING:
        error, members = widest(linear, slack / 2)
    return members


def describe(name: str, model: Trained) -> str:
    if not isinstance(model, Model):
        return name
    units = f", {len(model.hidden)} units" if len(model.hidden) else ""
    return f"{name} ({model.states} state{'s' * (model.states > 1)}{units})"
