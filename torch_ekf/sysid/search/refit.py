"""From the chosen candidates, which saw a part of the data, to members that saw it all."""

from collections.abc import Callable
from functools import partial

from . import arx, training
from .jobs import FAILURES, Setting, isolated
from .judging import Candidate, held_run, is_stable, score
from .linear import anchored
from .model import Model
from .recipes import Recipe
from .records import SCORED, Fold, Held, Record, is_driven, sample
from .training import Trained

Job = Callable[[], Trained]
_LOOSENESS, _SLACK = 0.3, 1.03


def jobs(
    c: Candidate,
    recipe: Recipe | None,
    linear: Candidate,
    records: list[Record],
    seconds: float,
    seeds: list[int],
    peaks: bool,
) -> list[tuple[Trained, Job]]:
    """For each seed, one fold's model and the job that makes a member in its place.

    On a short record a network owes much to its start, and never quite learns what its fold lacked.
    So where there are several folds, every other member is a new start of the `recipe`.
    """
    found: list[tuple[Trained, Job]] = []
    folds, manner = len(c.models), c.manner._replace(looseness=_LOOSENESS, peaks=peaks)
    for i, seed in enumerate(seeds):
        fold = (seeds[0] + i // 2) % folds
        model, start = c.models[fold], linear.models[fold]
        job: Job = partial(training.refitted, model, records, seconds, manner)
        if c.design is not None:
            job = partial(arx.fitted, records, c.design)
        elif i % 2 and recipe is not None and isinstance(start, Model):
            job = partial(training.restarted, recipe, start, records, seconds, seed, c.manner)
        found.append((model, job))
    return found


def checked(model: Trained, job: Job, records: list[Record], setting: Setting) -> Trained:
    """What the job makes of all the records, unless that is worse there, or unstable."""
    with isolated(setting):
        stretches = sample(records, 4 * SCORED, 5000)
        window = min(50, min(record.length for record in stretches) // 2)
        whole = Fold(records, [Held(record, window) for record in stretches], window)

        def preferred(old: Trained, make: Job) -> Trained:
            try:
                new = make()
            except FAILURES:
                return old
            before, after = (score(held_run(m, whole), whole.targets()) for m in (old, new))
            return new if after <= _SLACK * before and is_stable(new, records) else old

        model = preferred(model, job)
        if is_driven(records) or not isinstance(model, Model) or len(model.hidden):
            return model
        return preferred(model, partial(anchored, model))  # a true trend makes that worse
