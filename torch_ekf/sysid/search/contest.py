"""The whole search: a linear baseline, rounds that drop the poor candidates, and a refit."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from ..members import Factory
from . import baseline, refit, training, views
from .baseline import Baseline
from .descent import Manner
from .jobs import FAILURES, Setting, isolated, run_all
from .judging import (
    Candidate,
    eligible,
    held_run,
    integrates,
    is_stable,
    judged,
    leaders,
    polynomials,
    teams,
)
from .model import Model
from .recipes import EFFORTS, Recipe, Round, first_round
from .records import Array, Fold, Record, total
from .training import Stage, Trained

Job = Callable[[], Sequence[Stage]]
_HELPFUL, _PROMISING = 0.005, 0.03  # gains that earn more work, and growth
_MOST_REFIT = 25  # first doses
_FEW = 4000  # targets, on which starts differ most and cost least
_ROOMY = 50  # samples for each weight, with which a model may grow


class Entry(NamedTuple):
    name: str
    line: int
    jobs: list[Job]  # one for each fold


class Outcome(NamedTuple):
    """`members` were fitted to all the data. The runs in the rest are on held-out `targets`."""

    baseline: Baseline
    members: list[tuple[str, Trained]]
    team: list[Candidate]
    linear: list[Candidate]
    ranking: list[Candidate]
    targets: Array
    mean_run: Array
    discarded: int


def _attempt(job: Job, fold: Fold, setting: Setting) -> list[tuple[Trained, Manner, Array] | None]:
    """Each model that the job makes, with its held-out run; None for one that is unstable."""
    with isolated(setting):
        try:
            return [
                (m, manner, held_run(m, fold)) if is_stable(m, fold.train) else None
                for m, manner in job()
            ]
        except FAILURES:
            return [None]


class Contest:
    """One search. Every seed is drawn here, so the workers' number and order do not matter."""

    def __init__(self, records: list[Record], effort: str, seed: int, n_jobs: int) -> None:
        self.records, self.effort, self.n_jobs = records, EFFORTS[effort], n_jobs
        self.draws, self.lines = np.random.default_rng(seed), count(1)
        self.candidates: list[Candidate] = []
        self.recipes: dict[int, Recipe] = {}
        self.gains: dict[int, float] = {}  # the share of its error that a line's last dose removed
        self.dtype, self.discarded = torch.get_default_dtype(), 0

    def run(self, factories: Sequence[Factory], progress: bool) -> Outcome:
        stages: list[tuple[str, Callable[[], None]]] = [
            ("linear model", self._linear),
            ("candidates", partial(self._first_round, factories)),
            *((f"best {r.kept}", partial(self._later_round, r)) for r in self.effort.rounds),
        ]
        with tqdm(total=len(stages) + 1, disable=not progress, unit="stage") as bar:
            for name, stage in stages:
                bar.set_description(name)
                stage()
                bar.update()
            bar.set_description("refit")
            ranking = leaders(self.candidates)
            pool = eligible(ranking, self.folds[0])
            chosen, linear = teams(pool, self.targets, self.effort.team, self.slack, self.least)
            members = self._refitted(chosen)
            bar.update()
        mean_run = np.concatenate([fold.mean_run() for fold in self.folds])
        return Outcome(
            self.baseline, members, chosen, linear, ranking, self.targets, mean_run, self.discarded
        )

    def _seed(self) -> int:
        return int(self.draws.integers(2**62))

    def _linear(self) -> None:
        with isolated(Setting(0, self.dtype)):
            self.baseline = baseline.search(self.records, self.effort.folds, self.effort.seconds)
        self.records, self.folds = self.baseline.records, self.baseline.folds
        self.candidates += self.baseline.entrants
        self.targets = np.concatenate([fold.targets() for fold in self.folds])
        self.seconds = self.effort.seconds / len(self.folds)
        self.slack, self.least = 0.01 if len(self.folds) == 1 else 0.04, 1

    def _first_round(self, factories: Sequence[Factory]) -> None:
        # A pole that was put at 1 is no evidence of an integrator, nor of its time scale.
        fitted = [c for c in self.candidates if not (c.design and c.design.integrates)]
        linear = [c.models[0] for c in fitted if isinstance(c.models[0], Model)]
        with isolated(Setting(0, self.dtype)):
            others = views.suggested(linear, self.folds[0].train)
        small, best = self.baseline.small, self.baseline.best
        listed = first_round(small.states, best.states, linear[0].outputs, others)
        entries = [self._started(recipe, 1) for recipe in listed[: self.effort.recipes]]
        for place in range(len(factories)):
            own = partial(training.started_own, factories, place, seconds=2 * self.seconds)
            jobs: list[Job] = [partial(own, fold.train) for fold in self.folds]
            entries.append(Entry(f"models[{place}]", next(self.lines), jobs))
        whitened = best._replace(manner=best.manner._replace(whitens=True))
        self._hold([*entries, self._continued(best, 1.5), self._continued(whitened, 1)])
        lines = {line for line, recipe in self.recipes.items() if recipe.view.integrates}
        if integrates(self.candidates, lines, self.folds):
            self.slack, self.least = 1.0, 3  # how far each drifts is mostly luck
            dropped = self.recipes.keys() - lines
            self.candidates = [c for c in self.candidates if c.line not in dropped]

    def _later_round(self, plan: Round) -> None:
        """More work on the leaders whose last dose helped, and new starts like the best."""
        ranked = leaders(self.candidates)
        ranking = [c for c in ranked if c.line >= 0]
        ranking = [c for c in ranking if c.score < 4 * ranking[0].score]
        ranking = [*{c.line: c for c in polynomials(ranked)[:1] + ranking}.values()]
        hopeful = [c for c in ranking[: plan.kept + 1] if self._is_hopeful(c, c is ranking[0])]
        entries = [self._continued(c, plan.work) for c in hopeful[: plan.kept]]
        fresh = plan.fresh * (1 + (sum(record.y.size for record in self.records) < _FEW))
        parents = [c for c in ranking if c.line in self.recipes][: plan.fresh]
        for c in (fresh * parents)[:fresh]:
            recipe = self.recipes[c.line]
            entries.append(
                self._started(recipe.larger() if self._is_roomy(c) else recipe, plan.work)
            )
        self._hold(entries)

    def _is_hopeful(self, c: Candidate, leads: bool) -> bool:
        """A dose that failed may only have been too small to see enough of a long record."""
        return self.gains[c.line] > _HELPFUL or (leads and self._is_roomy(c))

    def _is_roomy(self, c: Candidate) -> bool:
        model = c.models[0]
        if not isinstance(model, Model) or c.line not in self.recipes:
            return False
        samples = total(self.folds[0].train) / self.recipes[c.line].view.stride
        return samples * model.outputs > _ROOMY * model.size

    def _linear_start(self, recipe: Recipe | None) -> Candidate:
        best = self.baseline.best
        return best if recipe and recipe.states >= best.states else self.baseline.small

    def _started(self, recipe: Recipe, work: float) -> Entry:
        start = self._linear_start(recipe)
        jobs: list[Job] = [
            partial(training.started, recipe, model, fold.train, work * self.seconds, self._seed())
            for model, fold in zip(start.models, self.folds, strict=True)
            if isinstance(model, Model)
        ]
        self.recipes[line := next(self.lines)] = recipe
        return Entry(str(recipe), line, jobs)

    def _continued(self, c: Candidate, work: float) -> Entry:
        grow = self._is_roomy(c) and self.gains[c.line] > _PROMISING
        improve = partial(training.improved, manner=c.manner, grow=grow)
        jobs: list[Job] = [
            partial(improve, model, fold.train, work * self.seconds, self._seed())
            for model, fold in zip(c.models, self.folds, strict=True)
        ]
        return Entry(c.name, c.line, jobs)

    def _hold(self, entries: list[Entry]) -> None:
        """Run the jobs, and enter what they make."""
        calls = [
            partial(_attempt, job, fold, Setting(self._seed(), self.dtype))
            for entry in entries
            for job, fold in zip(entry.jobs, self.folds, strict=True)
        ]
        results = iter(run_all(calls, self.n_jobs))
        for name, line, _ in entries:
            before = self._score(line)
            for stage in zip(*[next(results) for _ in self.folds], strict=False):
                if any(result is None for result in stage):
                    self.discarded += 1
                    continue
                models, manners, runs = zip(*stage, strict=True)
                self.candidates.append(judged(name, line, models, runs, self.folds, manners[0]))
            self.gains[line] = 1 - self._score(line) / before if np.isfinite(before) else 1.0

    def _score(self, line: int) -> float:
        return min((c.score for c in self.candidates if c.line == line), default=np.inf)

    def _refitted(self, chosen: list[Candidate]) -> list[tuple[str, Trained]]:
        """Each candidate gets as many members, so that it counts as it did in validation."""
        is_varied = len(self.folds) > 1 and any(c.line > 0 for c in chosen)
        each = max(1, self.effort.members // len(chosen)) if is_varied else 1
        work = min(self.effort.rounds[-1].work, _MOST_REFIT) * min(1.0, 1.5 / (each * len(chosen)))
        peaks, calls = bool(polynomials(leaders(self.candidates))), []
        for c in chosen:
            recipe, seeds = self.recipes.get(c.line), [self._seed() for _ in range(each)]
            start, seconds = self._linear_start(recipe), work * self.effort.seconds
            for model, job in refit.jobs(c, recipe, start, self.records, seconds, seeds, peaks):
                setting = Setting(self._seed(), self.dtype)
                calls.append(partial(refit.checked, model, job, self.records, setting))
        names = [c.name for c in chosen for _ in range(each)]
        return list(zip(names, run_all(calls, self.n_jobs), strict=True))
