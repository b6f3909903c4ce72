"""The whole search: a linear baseline, rounds that drop the poor candidates, and a refit."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from ..members import Factory
from . import arx, baseline, training, views
from .finish import Manner
from .judging import Candidate, held_run, integrates, is_stable, judged, leaders, score, teams
from .model import Model
from .recipes import EFFORTS, Recipe, Round, first_round
from .records import SCORED, Array, Fold, Held, Record, sample, total
from .training import Setting, Stage, Trained, isolated

Job = Callable[[], Sequence[Stage]]
Result = TypeVar("Result")
_ROOMY = 50  # samples for each weight, with which a model may grow


class Entry(NamedTuple):
    name: str
    line: int
    jobs: list[Job]  # one for each fold


class Outcome(NamedTuple):
    """`members` were fitted to all the data. The runs in the rest are on held-out `targets`."""

    delays: tuple[int, ...]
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
        except (np.linalg.LinAlgError, FloatingPointError):  # its weights are no longer finite
            return [None]


def _refit(
    model: Trained, job: Callable[[], Trained], records: list[Record], setting: Setting
) -> Trained:
    """What the job makes of all the records, unless that is worse there, or unstable."""
    with isolated(setting):
        stretches = sample(records, 4 * SCORED, 5000)
        window = min(50, min(record.length for record in stretches) // 2)
        whole = Fold(records, [Held(record, window) for record in stretches], window)
        try:
            new = job()
        except (np.linalg.LinAlgError, FloatingPointError):
            return model
        before, after = (score(held_run(m, whole), whole.targets()) for m in (model, new))
        return new if after <= 1.02 * before and is_stable(new, records) else model


def _on_copies(call: Callable[[], Result]) -> Result:
    return deepcopy(call)()


def _run_all(calls: Sequence[Callable[[], Result]], n_jobs: int) -> list[Result]:
    """Dask delivers arrays at odd addresses, where NumPy rounds differently. Copies are aligned."""
    return deepcopy(Parallel(n_jobs=n_jobs, max_nbytes=None)(map(delayed(_on_copies), calls)))


class Contest:
    """One search. Every seed is drawn here, so the workers' number and order do not matter."""

    def __init__(self, records: list[Record], effort: str, seed: int, n_jobs: int) -> None:
        self.records, self.effort, self.n_jobs = records, EFFORTS[effort], n_jobs
        self.draws, self.lines = np.random.default_rng(seed), count(1)
        self.candidates: list[Candidate] = []
        self.recipes: dict[int, Recipe] = {}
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
            chosen, linear = teams(ranking, self.targets, self.effort.team, self.slack)
            members = self._refitted(chosen)
            bar.update()
        mean_run = np.concatenate([fold.mean_run() for fold in self.folds])
        delays = self.baseline.delays
        return Outcome(
            delays, members, chosen, linear, ranking, self.targets, mean_run, self.discarded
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
        self.slack = 0.01 if len(self.folds) == 1 else 0.04

    def _first_round(self, factories: Sequence[Factory]) -> None:
        linear = [c.models[0] for c in self.candidates if isinstance(c.models[0], Model)]
        with isolated(Setting(0, self.dtype)):
            others = views.suggested(linear, self.folds[0].train)
        small, best = self.baseline.small, self.baseline.best
        listed = first_round(small.states, best.states, linear[0].outputs, others)
        entries = [self._started(recipe, 1) for recipe in listed[: self.effort.recipes]]
        for place in range(len(factories)):
            own = partial(training.started_own, factories, place, seconds=2 * self.seconds)
            jobs: list[Job] = [partial(own, fold.train) for fold in self.folds]
            entries.append(Entry(f"models[{place}]", next(self.lines), jobs))
        self._hold([*entries, self._continued(best, 3)])
        lines = {line for line, recipe in self.recipes.items() if recipe.view.integrates}
        if integrates(self.candidates, lines, self.folds):
            self.slack = 0.4  # how far each drifts is mostly luck
            dropped = self.recipes.keys() - lines
            self.candidates = [c for c in self.candidates if c.line not in dropped]

    def _later_round(self, plan: Round) -> None:
        """More work on the leaders whose last dose helped, and new starts like the best."""
        latest = {c.line: c for c in self.candidates}
        ranking = [c for c in leaders(self.candidates) if c.line >= 0]
        ranking = [c for c in ranking if c.score < 4 * ranking[0].score]
        entries = [
            self._continued(c, plan.work)
            for c in ranking[: plan.kept]
            if c is latest[c.line] or (c is ranking[0] and self._is_roomy(c))
        ]
        parents = [c for c in ranking if c.line in self.recipes]
        for c in (plan.fresh * parents)[: plan.fresh]:
            recipe = self.recipes[c.line]
            entries.append(
                self._started(recipe.larger() if self._is_roomy(c) else recipe, plan.work)
            )
        self._hold(entries)

    def _is_roomy(self, c: Candidate) -> bool:
        model = c.models[0]
        if not isinstance(model, Model) or c.line not in self.recipes:
            return False
        samples = total(self.folds[0].train) / self.recipes[c.line].view.stride
        return samples * model.outputs > _ROOMY * model.size

    def _is_gaining(self, c: Candidate) -> bool:
        """Growth is dear, so it is for a line that is young, or that its last dose helped much."""
        scores = [other.score for other in self.candidates if other.line == c.line]
        return len(scores) == 1 or scores[-1] < 0.95 * min(scores[:-1])

    def _started(self, recipe: Recipe, work: float) -> Entry:
        best = self.baseline.best
        start = best if recipe.states >= best.states else self.baseline.small
        jobs: list[Job] = [
            partial(training.started, recipe, model, fold.train, work * self.seconds, self._seed())
            for model, fold in zip(start.models, self.folds, strict=True)
            if isinstance(model, Model)
        ]
        self.recipes[line := next(self.lines)] = recipe
        return Entry(str(recipe), line, jobs)

    def _continued(self, c: Candidate, work: float) -> Entry:
        improve = partial(
            training.improved, manner=c.manner, grow=self._is_roomy(c) and self._is_gaining(c)
        )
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
        results = iter(_run_all(calls, self.n_jobs))
        for name, line, _ in entries:
            for stage in zip(*[next(results) for _ in self.folds], strict=False):
                if any(result is None for result in stage):
                    self.discarded += 1
                    continue
                models, manners, runs = zip(*stage, strict=True)
                self.candidates.append(judged(name, line, models, runs, self.folds, manners[0]))

    def _refitted(self, chosen: list[Candidate]) -> list[tuple[str, Trained]]:
        """Several folds' models of one network differ usefully, so each is a member."""
        folds, records = len(self.folds), self.records
        each = min(folds, 2 * self.effort.team // len(chosen))
        picked = [
            (c, c.models[(i * each + j) % folds])
            for i, c in enumerate(chosen)
            for j in range(1 if c.line <= 0 else each)
        ]
        seconds = self.effort.seconds * self.effort.rounds[-1].work * min(1.0, 2.5 / len(picked))
        calls = []
        for c, model in picked:
            manner = c.manner._replace(cautious=folds > 1, looseness=0.3)
            job: Callable[[], Trained] = partial(training.refitted, model, records, seconds, manner)
            job = job if c.design is None else partial(arx.fitted, records, c.design)
            calls.append(partial(_refit, model, job, records, Setting(self._seed(), self.dtype)))
        models = _run_all(calls, self.n_jobs)
        return [(c.name, model) for (c, _), model in zip(picked, models, strict=True)]
