"""The whole search: a linear baseline, rounds that drop the poor candidates, and a refit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from ..members import Factory
from . import arx, baseline, training, views
from .finish import Manner
from .judging import Candidate, held_run, is_stable, leaders, score, team
from .model import Model
from .records import Array, Fold, Record, sample, split, total
from .training import Recipe, Stage, Trained, isolated
from .views import View

Job = Callable[[], Sequence[Stage]]
Entry = tuple[str, int, list[Job]]  # a name, a line, and a job for each fold
_SCORED = 25_000


class Effort(NamedTuple):
    """`seconds` is the work on a first-round candidate, by a formula; a round is (kept, work)."""

    seconds: float
    recipes: int
    rounds: tuple[tuple[int, float], ...]
    members: int
    folds: int


EFFORTS = {
    "quick": Effort(0.5, 6, ((3, 1.5),), 3, 2),
    "normal": Effort(1.0, 12, ((6, 2.0), (4, 3.0)), 5, 4),
    "thorough": Effort(3.0, 20, ((8, 2.0), (5, 4.0), (4, 6.0), (3, 8.0)), 5, 4),
}


class Outcome(NamedTuple):
    """`members` were fitted to all the data. The runs in the rest are on held-out `targets`."""

    delays: tuple[int, ...]
    members: list[tuple[str, Trained]]
    team: list[Candidate]
    ranking: list[Candidate]
    linear: Candidate
    targets: Array
    mean_run: Array
    discarded: int


def recipes(small: int, best: int, outputs: int, others: list[View]) -> list[Recipe]:
    """In the order of their promise, around the orders of the small and the best linear model."""
    plain = View(1, (0.0,) * outputs)
    n = min(max(small, 2), 8)  # the filter's cost grows as the fourth power of the order
    first = [
        Recipe("StateSpace", n + 1, 8, plain),
        Recipe("RMLP", 10, 10, plain),
        Recipe("cubic", small, 4, plain),
        Recipe("tanh", best + 1, 8, plain),
        Recipe("ramp", small + 1, 8, plain),
        Recipe("linear start", small + 2, 10, plain),
        Recipe("StateSpace", n, 5, plain),
        Recipe("RMLP", 5, 5, plain),
        Recipe("StateSpace", n + 3, 12, plain),
        Recipe("tanh", small, 4, plain),
        Recipe("cubic", best + 1, 8, plain),
        Recipe("linear start", small, 6, plain),
        Recipe("ramp", best + 2, 12, plain),
        Recipe("RMLP", 16, 16, plain),
    ]
    if small > 8:  # no small network will do, so the work goes to the linear model's heirs
        first = [r for r in first if r.kind in ("tanh", "ramp", "cubic")] + first[:2]
    for i, view in enumerate(others):
        order = max(1, min(n, 3) - view.integrates)
        first.insert(1 + i, Recipe("StateSpace", order, 4, view))
        first.insert(4 + 2 * i, Recipe("StateSpace", order + 1, 6, view))
        first.insert(8 + 3 * i, Recipe("RMLP", 4, 4, view))
    return first


def _attempt(job: Job, fold: Fold, seed: int) -> list[tuple[Trained, Manner, Array] | None]:
    """Each model that the job makes, with its held-out run; None for one that is unstable."""
    with isolated(seed):
        try:
            return [
                (m, manner, held_run(m, fold)) if is_stable(m, fold.train) else None
                for m, manner in job()
            ]
        except (np.linalg.LinAlgError, FloatingPointError):  # its weights are no longer finite
            return [None]


def _refit(
    model: Trained, records: list[Record], seconds: float, manner: Manner, seed: int
) -> Trained:
    """The model refitted to all the records, unless that made it worse there, or unstable."""
    with isolated(seed):
        stretches = sample(records, 4 * _SCORED, 5000)
        everything = Fold(records, stretches, min(50, min(r.length for r in stretches) // 2))
        new = training.refitted(model, records, seconds, manner)
        old_error, new_error = (
            score(held_run(m, everything), everything.targets()) for m in (model, new)
        )
        return new if new_error <= old_error and is_stable(new, records) else model


class Contest:
    def __init__(self, effort: str, seed: int, n_jobs: int, progress: bool) -> None:
        self.effort, self.n_jobs = EFFORTS[effort], n_jobs
        self.draws = np.random.default_rng(seed)
        self.bar = tqdm(total=3 + len(self.effort.rounds), disable=not progress, unit="stage")
        self.folds: list[Fold] = []
        self.candidates: list[Candidate] = []
        self.discarded = 0

    def run(self, records: list[Record], factories: Sequence[Factory]) -> Outcome:
        with self.bar:
            self.bar.set_description("linear model")
            with isolated(0):
                delays, records, sources = self._dead_time(records)
                linear = baseline.search(self.folds, sources, self.seconds)
                assert isinstance(linear.best.models[0], Model)
                others = views.suggested(linear.best.models[0], self.folds[0].train)
            self.candidates = [linear.best]
            self._done("candidates")
            self._first_round(linear, others, factories)
            for kept, work in self.effort.rounds:
                self._done(f"best {kept}")
                self._later_round(kept, work)
            self._done("refit")
            ranking = leaders(self.candidates)
            slack = 0.01 if len(self.folds) == 1 else 0.03
            chosen = team(ranking, self.targets, self.effort.members, slack)
            members = self._refitted(chosen, records)
            self._done("done")
        means = [
            np.nanmean(np.concatenate([r.y for r in f.train]), 0) + 0 * f.targets()
            for f in self.folds
        ]
        line = next((c for c in ranking if c.line == 0), linear.best)
        mean_run = np.nan_to_num(np.concatenate(means))
        return Outcome(
            delays, members, chosen, ranking, line, self.targets, mean_run, self.discarded
        )

    @property
    def seconds(self) -> float:
        return self.effort.seconds / len(self.folds)

    @property
    def targets(self) -> Array:
        return np.concatenate([fold.targets() for fold in self.folds])

    def _done(self, following: str) -> None:
        self.bar.set_description(following, refresh=False)
        self.bar.update()

    def _seed(self) -> int:
        return int(self.draws.integers(2**62))

    def _split(self, records: list[Record]) -> list[Fold]:
        """A short record is cross-validated, since one fold of it would choose by luck."""
        size = total(records)
        wanted = 4 if size < 3000 else 2 if size < 8000 else 1
        folds = split(records, min(wanted, self.effort.folds), _SCORED)
        if not folds:
            raise ValueError(
                "The targets are too few, or too close together, to hold some out. Give a longer "
                "record, or one with fewer gaps."
            )
        return folds

    def _dead_time(
        self, records: list[Record]
    ) -> tuple[tuple[int, ...], list[Record], list[Candidate]]:
        """A dead time is kept if the linear model validates about as well with it."""
        delays = arx.dead_times(records)
        moved = baseline.delayed(records, delays)
        self.folds = self._split(moved)
        sources = baseline.arx_candidates(self.folds)
        if any(delays):
            cut = [r.cut(max(delays)) for r in records if np.isfinite(r.y[max(delays) + 1 :]).any()]
            folds = self._split(cut)
            plain = baseline.arx_candidates(folds)
            if 1.02 * plain[0].score < sources[0].score:
                self.folds = folds
                return (0,) * len(delays), records, plain
        return delays, moved, sources

    def _hold(self, entries: list[Entry]) -> None:
        """Run a job on each fold for each entry, and enter what they make."""
        calls = [
            delayed(_attempt)(job, fold, self._seed())
            for *_, jobs in entries
            for job, fold in zip(jobs, self.folds, strict=True)
        ]
        results = iter(Parallel(n_jobs=self.n_jobs, max_nbytes=None)(calls))
        for name, line, _ in entries:
            for stage in zip(*[next(results) for _ in self.folds], strict=False):
                if any(result is None for result in stage):
                    self.discarded += 1
                    continue
                models, manners, runs = zip(*stage, strict=True)
                run = np.concatenate(runs)
                self.candidates.append(
                    Candidate(name, line, [*models], run, score(run, self.targets), manners[0])
                )

    def _first_round(
        self, linear: baseline.Baseline, others: list[View], factories: Sequence[Factory]
    ) -> None:
        small, best = linear.small
        orders = small.models[0].states, best.models[0].states
        listed = recipes(*orders, self.targets.shape[1], others)
        entries: list[Entry] = []
        for place in range(len(factories)):
            seconds = 2 * self.seconds
            jobs: list[Job] = [
                partial(training.started_own, factories, place, f.train, seconds)
                for f in self.folds
            ]
            entries.append((f"models[{place}]", len(entries) + 1, jobs))
        count = self.effort.recipes if orders[0] <= 8 else min(self.effort.recipes, len(listed))
        for recipe in (2 * listed)[:count]:
            start = best if recipe.states > orders[1] and recipe.kind != "linear start" else small
            jobs = [
                partial(training.started, recipe, model, fold.train, self.seconds, self._seed())
                for model, fold in zip(start.models, self.folds, strict=True)
                if isinstance(model, Model)
            ]
            entries.append((str(recipe), len(entries) + 1, jobs))
        self._hold([*entries, self._continued(best, 1.5, 0)])

    def _continued(self, c: Candidate, work: float, widen: int) -> Entry:
        jobs: list[Job] = [
            partial(
                training.improved,
                model,
                fold.train,
                work * self.seconds,
                c.manner,
                widen,
                self._seed(),
            )
            for model, fold in zip(c.models, self.folds, strict=True)
        ]
        return c.name, c.line, jobs

    def _later_round(self, kept: int, work: float) -> None:
        """More work on the leaders, but for those whose last dose did not help."""
        latest = {c.line: c for c in self.candidates}
        ranking = [c for c in leaders(self.candidates) if c.line][:kept]
        entries = []
        for c in ranking:
            model = c.models[0]
            if c is latest[c.line] or c.score > 0.98 * latest[c.line].score:
                roomy = isinstance(model, Model) and total(self.folds[0].train) > 50 * model.size
                entries.append(self._continued(c, work, 3 * roomy))
        self._hold(entries)

    def _refitted(
        self, chosen: list[Candidate], records: list[Record]
    ) -> list[tuple[str, Trained]]:
        """Where there are folds, each lends its own models, which then differ usefully."""
        count = len(self.folds)
        each = min(count, -(-self.effort.members // len(chosen)))
        picked = [
            (c, c.models[(i * each + j) % count])
            for i, c in enumerate(chosen)
            for j in range(1 if c.line == 0 and len(chosen) == 1 else each)
        ]
        seconds = self.effort.seconds * self.effort.rounds[-1][1] * min(1.0, 3 / len(picked))
        calls = [
            delayed(_refit)(model, records, seconds, c.manner, self._seed()) for c, model in picked
        ]
        models = Parallel(n_jobs=self.n_jobs, max_nbytes=None)(calls)
        return [(c.name, model) for (c, _), model in zip(picked, models, strict=True)]
