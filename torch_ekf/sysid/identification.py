"""One call from a measured record to a validated model."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .. import _checks
from . import tables
from .members import Factory, Network, Own, listed
from .plant import Plant
from .preparation import read, standardised
from .report import Report
from .search.records import Array
from .signals import Signals

if TYPE_CHECKING:
    from .search.contest import Outcome

EFFORTS = ("quick", "normal", "thorough")
_USEFUL = 0.95  # of the mean's error; the best of many candidates gains a little by luck
_POOR, _UNSTABLE = 0.1, 1.003  # a share of the mean's error, and a pole's size


def identify(
    inputs: Any,
    targets: Any,
    *,
    effort: str = "normal",
    models: Sequence[Factory] | Factory | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> Plant:
    """Find a dynamic model of a measured record, choosing its kind and size by validation.

    A regularised linear model gives the order, the dead time and the time scale. Networks are then
    trained by the filter and finished by Levenberg-Marquardt. All are judged by their free run on
    held-out stretches, and the best are refitted on all the data and combined. It warns if the
    result is no better than the mean. Time and memory grow no faster than the record.

    Args:
        inputs: `(time, inputs)` or a plain series, in your own units: an array, a tensor or a
            DataFrame, or a list of them for several experiments. NaN is a gap. `None` is a series
            with no input.
        targets: The measured outputs, to match.
        effort: `"quick"`, `"normal"` or `"thorough"`. It is an amount of work, never a time.
        models: More candidates. Each is a function of `(inputs, outputs)`, the two counts, or of
            nothing, that makes a module with `forward(x, state=None) -> (y, state)`. The module
            sees standardised data with the dead time taken out, and starts from a zero state.
        seed: Of all draws. The same seed gives the same plant, whatever `n_jobs` is.
        n_jobs: Processes for the candidates, as in joblib: -1 is every core. Under
            `joblib.parallel_config(backend="dask")` they run on that cluster.
        progress: Whether to show a progress bar.

    Examples:
        >>> u, y = ekf.data.nonlinear_plant(300, noise=0.01)
        >>> plant = ekf.identify(u[:200], y[:200], effort="quick", progress=False)
        >>> plant.report.error < plant.report.linear_error
        True
        >>> plant.simulate(u[200:], y[200:220]).shape
        torch.Size([100, 1])
    """
    _checks.choice("effort", effort, EFFORTS)
    seed = _checks.integer("seed", seed, least=0)
    if not _checks.integer("n_jobs", n_jobs, least=-1024):
        raise ValueError("n_jobs must be a number of processes, or -1 for every core; got 0.")
    with torch.device("cpu"), torch.inference_mode(False):
        u, y, pairs, spikes = read(inputs, targets)
        records, notes = standardised(u, y, pairs)
        notes += spikes
        factories = listed(models)
        with torch.random.fork_rng([]):
            for place in range(len(factories)):  # a bad one is refused before any work
                Own(factories, place, max(1, len(u.names)), len(y.names))

        from .search.contest import Contest

        outcome = Contest(records, effort, seed, n_jobs).run(factories, progress)
        flat = np.ndim(tables.experiments(targets)[0]) == 1
        plant = _assembled(outcome, u, y, sum(len(y) for _, y in pairs), notes, flat)
    for warning in plant.report.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return plant


def _assembled(
    outcome: "Outcome", u: Signals, y: Signals, samples: int, notes: list[str], flat: bool
) -> Plant:
    from .search.judging import combined, describe, errors

    def in_units(run: Array) -> list[float]:
        return (errors(run, outcome.targets) * y.scale.numpy()).tolist()

    runs = [candidate.run[0] for candidate in outcome.team]  # the long ones
    error, mean_error = in_units(combined(runs)), in_units(outcome.mean_run)
    ranking = sorted(outcome.ranking, key=lambda candidate: candidate.score)
    delays = outcome.baseline.delays[: len(u.names)]
    for name, delay in zip(u.names, delays, strict=True):
        notes += [f"{name!r} has a dead time of at least {delay} samples."] * (delay > 0)
    if outcome.discarded:
        notes.append(f"Unstable fits that were discarded: {outcome.discarded}.")
    doubts = [
        f"No model of {name!r} does clearly better than its mean on held-out data (RMSE "
        f"{own:.4g} against {mean:.4g}). An input may be missing, or the record too short or noisy."
        for name, own, mean in zip(y.names, error, mean_error, strict=True)
        if own > _USEFUL * mean
    ]
    is_poor = any(own > _POOR * mean for own, mean in zip(error, mean_error, strict=True))
    if is_poor and (pole := outcome.baseline.growth) > _UNSTABLE:
        doubts.append(
            f"The plant looks unstable (a pole of size {pole:.3f}), and only stable models are "
            "tried. If a controller held it, identify the closed loop from its reference instead."
        )
    report = Report(
        outputs=y.names,
        error=error,
        linear_error=in_units(combined([c.run[0] for c in outcome.linear])),
        mean_error=mean_error,
        members=[describe(name, model) for name, model in outcome.members],
        linear=[describe(c.name, c.models[0]) for c in outcome.linear],
        ranking=[(describe(c.name, c.models[0]), c.score) for c in ranking],
        samples=samples,
        held_out=int(np.isfinite(outcome.targets).any(1).sum()),
        notes=notes,
        warnings=doubts,
    )
    members = [m if isinstance(m, Own) else Network.of(m) for _, m in outcome.members]
    plant = Plant(u, y, members, delays, report, flat)
    plant._calibrate(np.stack(runs), outcome.targets - combined(runs))
    return plant
