"""Candidates, their free runs on held-out data, and the choice among them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..members import trimmed_mean
from .arx import Design
from .descent import Manner
from .model import Model, at_rest, mean_square
from .records import SCORED, Array, Fold, Record, is_driven, sample
from .training import Trained

_ROUNDING = 1e-9  # of an output's deviation
_SMALL, _OCCAM = 25, 0.03  # each doubling of the weights must then gain 2%
_DRIFT, _LITTLE, _CLEAR = 1.08, 1.15, 1.25
_NEAR, _FAR, _EXPLAINED = 1.1, 3.0, 0.1
_HARDER, _WILD, _REPEATS = 1.25, 10.0, 11


class Candidate(NamedTuple):
    """One model for each fold. Those with the same `line` descend from the same start.

    The linear ones have lines of 0 and below, and the ARX models among them a `design`.
    """

    name: str
    line: int
    models: list[Trained]
    run: Array
    score: float
    handicap: float
    manner: Manner
    design: Design | None = None

    @property
    def rank(self) -> float:
        return self.score * self.handicap

    @property
    def states(self) -> int:
        return self.models[0].states


def held_run(model: Trained, fold: Fold) -> Array:
    """Two guesses of `fold.targets()`, stacked: free runs that began long before, and just before.

    The long ones rank the candidates: the short would favour a slow mode that holds the latest
    disturbance, and hide the drift that it causes. The short ones serve `integrates`.
    """
    parts = []
    for (u, y), start in fold.held:
        late = start - fold.window
        long = model.simulate(u, y[: fold.window])[start:]
        short = model.simulate(u[late:], y[late:start])[fold.window :] if late else long
        parts.append([long, short])
    return np.concatenate(parts, 1)


def errors(run: Array, targets: Array) -> Array:
    """The RMSE of each output. A run that is not finite has an infinite one."""
    return np.sqrt(mean_square(np.nan_to_num(run, nan=np.inf) - targets))


def score(run: Array, targets: Array) -> float:
    """The mean RMSE over the outputs. Of a `held_run`, that of the long one."""
    return float(errors(run.reshape(-1, *targets.shape)[0], targets).mean())


def is_stable(model: Trained, records: list[Record]) -> bool:
    """Whether it stays near the data under harder inputs, played backwards, or for long."""
    size = max(np.nanmax(np.abs(record.y)) for record in records)
    stretches = sample(records, 8000, 2000)
    loudest = max(records, key=lambda record: np.abs(record.u).max())
    peak = int(np.abs(loudest.u).max(1).argmax())
    tried = [*stretches[:12], loudest.cut(max(0, peak - 500), peak + 500)]
    trials = [(np.concatenate([r.u, _HARDER * r.u[::-1]]), r) for r in tried]
    if isinstance(model, Model) and not model.read[: model.states].all():
        longest = max(records, key=lambda record: record.length)
        trials.append((_HARDER * longest.u[:SCORED], longest))  # an integrator runs away slowly
    for u, record in trials:
        if not np.abs(model.simulate(u, record.y[:20])).max() < _WILD * size:
            return False
    u = stretches[0].u[:2000]
    ends = model.simulate(np.tile(u, (_REPEATS, 1)), stretches[0].y[:20])[len(u) - 1 :: len(u)]
    early, late = np.abs(np.diff(ends[:: _REPEATS // 2], axis=0))
    return bool((late < 4 * early + size).all())  # two integrators in a row would give 3 times


def combined(runs: Sequence[Array]) -> Array:
    return trimmed_mean([torch.from_numpy(run) for run in runs]).numpy()


def judged(
    name: str,
    line: int,
    models: Sequence[Trained],
    runs: Sequence[Array],
    folds: Sequence[Fold],
    manner: Manner,
) -> Candidate:
    run, targets = np.concatenate(runs, 1), np.concatenate([fold.targets() for fold in folds])
    doubt = float(np.mean([_handicap(model, line, folds) for model in models]))
    return Candidate(name, line, [*models], run, score(run, targets), doubt, manner)


def _handicap(model: Trained, line: int, folds: Sequence[Fold]) -> float:
    """A factor on the held-out error, for the risks that this cannot show.

    More weights extrapolate worse, and win more often by luck. A pole that is slow beside the
    whole record may only have fitted a drift, and would go on drifting.
    """
    if not isinstance(model, Model):
        return 1.0
    is_short = len(folds) > 1
    drift = _DRIFT if (is_short or line <= 0) and is_slow(model, folds[0]) else 1.0
    if line > 0:
        return drift * max(1.0, model.size / _SMALL) ** _OCCAM
    return drift * model.states ** (_OCCAM / 2 if is_short else 0.001)


def is_slow(model: Trained, fold: Fold, decays: float = 3) -> bool:
    """Whether the longest training record spans fewer time constants than `decays`."""
    limit = 1 - decays / max(record.length for record in fold.train)
    return isinstance(model, Model) and np.abs(np.linalg.eigvals(at_rest(model))).max() > limit


def integrates(ranked: Sequence[Candidate], lines: Collection[int], folds: Sequence[Fold]) -> bool:
    """Whether the plant integrates, by the linear models and by the candidates of these `lines`.

    Under a controller, an integrator's input betrays its position. A network can learn that and
    never drift, so it validates well, but it knows nothing of another course or controller.
    """
    targets = np.concatenate([fold.targets() for fold in folds])
    linear = [c for c in ranked if c.line <= 0]
    short = min(score(c.run[1], targets) for c in ranked)
    long = min(score(c.run[0], targets) for c in linear)
    return any(is_slow(c.models[0], folds[0]) for c in linear) and any(
        score(c.run[1], targets) < 1.5 * short and score(c.run[0], targets) < 0.6 * long
        for c in ranked
        if c.line in lines
    )


def leaders(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The best of each line, best first."""
    best: dict[int, Candidate] = {}
    for candidate in sorted(candidates, key=lambda c: c.rank):
        if np.isfinite(candidate.score):
            best.setdefault(candidate.line, candidate)
    return list(best.values())


def eligible(ranked: Sequence[Candidate], fold: Fold) -> list[Candidate]:
    """All of them, but on a series that may have a trend, only the networks that gain clearly.

    A network follows a trend between the stretches that it has seen, and goes flat after them.
    """
    linear = next(c for c in ranked if c.line <= 0)
    if is_driven(fold.train) or not is_slow(linear.models[0], fold):
        return [*ranked]
    return [c for c in ranked if c.line <= 0 or _CLEAR * c.score < linear.score]


def polynomials(ranked: Sequence[Candidate]) -> list[Candidate]:
    """Those that come near the best candidate, if they explain nearly all that is not linear.

    The plant is then a polynomial too, or nearly. Beyond the training range, where no held-out
    stretch goes, they err in other ways than tanh, which goes flat, so both kinds are kept.
    """
    linear = min((c.score for c in ranked if c.line <= 0), default=np.inf)
    most = min(_NEAR * min(c.score for c in ranked), _EXPLAINED * linear)
    return [
        c
        for c in ranked
        if c.score < most and isinstance(c.models[0], Model) and c.models[0].unit == "cubic"
    ]


def teams(
    ranked: Sequence[Candidate], targets: Array, most: int, slack: float, least: int = 1
) -> tuple[list[Candidate], list[Candidate]]:
    """The candidates to combine, and the linear ones, which stand unless those are clearly better.

    Each team is the most leaders whose combination is within `slack` of the best one's error: the
    winner of many owes something to luck, and more members are safer on new data. Where the
    networks gain little, the linear models get half the places: theirs is the surer fit. A team
    of networks has at `least` so many, whatever that costs.
    """

    def error_of(team: Sequence[Candidate]) -> float:
        return score(combined([c.run for c in team]), targets)

    def widest(pool: Sequence[Candidate], slack: float) -> tuple[float, list[Candidate]]:
        pool = [c for c in pool if c.score <= _FAR * pool[0].score]
        tried = [[*pool[:size]] for size in range(1, min(most, len(pool)) + 1)]
        scored = [(error_of(team), team) for team in tried]
        limit = (1 + slack) * min(error for error, _ in scored)
        return next(entry for entry in reversed(scored) if entry[0] <= limit)

    error, team = widest(ranked, slack)
    if len(team) < least:
        team = [*ranked[:least]]
    if smooth := polynomials(ranked)[: most - 1]:
        lines = {c.line for c in smooth}
        others = [c for c in ranked if c.line not in lines and c.rank < _NEAR * ranked[0].rank]
        team = smooth + others[: max(2, len(smooth))]
    linear_error, linear = widest([c for c in ranked if c.line <= 0], min(2 * slack, 0.08))
    if not error < (1 - slack / 2) * linear_error - _ROUNDING:
        return linear, linear
    networks = [c for c in team if c.line > 0]
    if not networks or linear_error > _LITTLE * error:
        return team, linear
    halved = networks + (linear * len(networks))[: len(networks)]
    return (halved if error_of(halved) < (1 + slack) * error else team), linear


def describe(name: str, model: Trained) -> str:
    if not isinstance(model, Model):
        return name
    units = f", {len(model.hidden)} units" if len(model.hidden) else ""
    return f"{name} ({model.states} state{'s' * (model.states > 1)}{units})"
