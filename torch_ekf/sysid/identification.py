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
from .report import Report
from .signals import Signals

if TYPE_CHECKING:
    from .search.contest import Outcome
    from .search.records import Array, Record

EFFORTS = ("quick", "normal", "thorough")
_LEAST_SAMPLES, _LEAST_LENGTH = 40, 8
_BRIDGED = 10  # the longest gap in an input that a straight line may stand in for
_USEFUL = 0.95  # of the mean's error; the best of many candidates gains a little by luck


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
        u, y, pairs = _read(inputs, targets)
        records, notes = _standardised(u, y, pairs)
        factories = listed(models)
        with torch.random.fork_rng([]):
            for place in range(len(factories)):  # a bad one is refused before any work
                Own(factories, place, max(1, len(u.names)), len(y.names))

        from .search.contest import Contest

        outcome = Contest(effort, seed, n_jobs, progress).run(records, factories)
        flat = np.ndim(tables.experiments(targets)[0]) == 1
        plant = _assembled(outcome, u, y, sum(len(y) for _, y in pairs), notes, flat)
    for warning in plant.report.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return plant


def _tables(value: Any, what: str) -> tuple[list["Array"], list[str] | None]:
    parts = tables.experiments(value)
    if value is None or not parts:
        raise ValueError(f"{what} is empty. Give an array, or a list of them for several records.")
    names = tables.column_names(parts[0])
    if names and len(set(names)) < len(names):
        raise ValueError(f"{what} has two columns of the same name: {names}. Rename one.")
    found = [tables.table(part, what, names) for part in parts]
    if len({table.shape[1] for table in found}) > 1:
        raise ValueError(
            f"The records of {what} have {[table.shape[1] for table in found]} columns. Every "
            "record must have the same columns."
        )
    return found, names


def _read(inputs: Any, targets: Any) -> tuple[Signals, Signals, list[tuple["Array", "Array"]]]:
    ys, y_names = _tables(targets, "targets")
    us, u_names = ([y[:, :0] for y in ys], None) if inputs is None else _tables(inputs, "inputs")
    if len(us) != len(ys):
        raise ValueError(f"There are {len(us)} records of inputs and {len(ys)} of targets.")
    for i, (u, y) in enumerate(zip(us, ys, strict=True)):
        if len(u) != len(y):
            raise ValueError(
                f"Record {i} has inputs shaped {u.shape} and targets shaped {y.shape}. Each must "
                "be (time, columns), with the same number of time steps."
            )
    if (samples := sum(map(len, ys))) < _LEAST_SAMPLES or not ys[0].shape[1]:
        raise ValueError(
            f"The targets have {samples} rows and {ys[0].shape[1]} columns. Give at least "
            f"{_LEAST_SAMPLES} time steps of one output, shaped (time, outputs)."
        )
    u_signals = Signals.of(np.concatenate(us), u_names, "u")
    y_signals = Signals.of(np.concatenate(ys), y_names, "y")
    if not y_signals.scale.any():
        raise ValueError("Every output is constant. Give one that varies.")
    return u_signals, y_signals, list(zip(us, ys, strict=True))


def _between_gaps(u: "Array") -> list[slice]:
    """The stretches in which no input is missing for long."""
    usable = np.ones(len(u), bool)
    for column in u.T:
        for start, stop in _runs(np.isnan(column)):
            usable[start:stop] &= stop - start <= min(_BRIDGED, len(u) - 1)
    return [slice(start, stop) for start, stop in _runs(usable)]


def _runs(flags: "np.typing.NDArray[np.bool_]") -> list[list[int]]:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def _standardised(
    u: Signals, y: Signals, pairs: list[tuple["Array", "Array"]]
) -> tuple[list["Record"], list[str]]:
    """Records whose inputs have no gaps, and notes on what that took."""
    from .search.records import Record, filled, total

    records = []
    for inputs, targets in pairs:
        for part in _between_gaps(inputs):
            x, measured = u.standardised(inputs[part]), y.standardised(targets[part])
            measured[np.isnan(x).any(1) & (np.isnan(x).any(1).mean() < 0.5)] = np.nan
            if len(x) >= _LEAST_LENGTH and np.isfinite(measured).any():
                records.append(Record(filled(x) if u.names else np.zeros((len(x), 1)), measured))
    known = sum((np.isfinite(record.y).sum(0) for record in records), np.zeros(len(y.names), int))
    if known.min() < _LEAST_SAMPLES:
        raise ValueError(
            f"Only {known.min()} samples of {y.names[known.argmin()]!r} lie in stretches of "
            f"{_LEAST_LENGTH} or more whose inputs are known. Give at least {_LEAST_SAMPLES}."
        )
    notes = []
    if gaps := sum(int(np.isnan(np.hstack(pair)).any(1).sum()) for pair in pairs):
        notes.append(f"{gaps:,} rows have gaps. Short gaps in an input were bridged.")
    if unused := sum(len(targets) for _, targets in pairs) - total(records):
        notes.append(f"{unused:,} rows were not used: in long gaps, or in very short records.")
    for signals, fate in (u, "is ignored"), (y, "is predicted so"):
        constant = [name for name, s in zip(signals.names, signals.scale, strict=True) if not s]
        notes += [f"{name!r} is constant in training, and {fate}." for name in constant]
    return records, notes


def _assembled(
    outcome: "Outcome", u: Signals, y: Signals, samples: int, notes: list[str], flat: bool
) -> Plant:
    from .search.judging import combined, describe, errors

    def in_units(run: "Array") -> list[float]:
        return (errors(run, outcome.targets) * y.scale.numpy()).tolist()

    runs = [candidate.run for candidate in outcome.team]
    error, mean_error = in_units(combined(runs)), in_units(outcome.mean_run)
    delays = outcome.delays[: len(u.names)]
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
    report = Report(
        outputs=y.names,
        error=error,
        linear_error=in_units(outcome.linear.run),
        mean_error=mean_error,
        members=[describe(name, model) for name, model in outcome.members],
        linear=describe(outcome.linear.name, outcome.linear.models[0]),
        ranking=[(describe(c.name, c.models[0]), c.score) for c in outcome.ranking],
        samples=samples,
        held_out=len(outcome.targets),
        notes=notes,
        warnings=doubts,
    )
    members = [m if isinstance(m, Own) else Network.of(m) for _, m in outcome.members]
    plant = Plant(u, y, members, delays, report, flat)
    plant._calibrate(np.stack(runs), outcome.targets - combined(runs))
    return plant
