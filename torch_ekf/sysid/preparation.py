"""The user's training data, checked and turned into the records that the search takes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import tables
from .search.records import Array, Record, filled, total
from .signals import Signals

Pair = tuple[Array, Array]

_LEAST_SAMPLES, _LEAST_LENGTH = 40, 8
_BRIDGED = 10  # the longest gap in an input that a straight line may stand in for
_SPIKE = 3.0  # widths of the range that holds nearly all of an output


def _tables(value: Any, what: str) -> tuple[list[Array], list[str] | None]:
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


def read(inputs: Any, targets: Any) -> tuple[Signals, Signals, list[Pair], list[str]]:
    """The inputs' and outputs' scales, each experiment's tables, and notes on any spikes."""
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
    spikes = _drop_spikes(ys)
    y_signals = Signals.of(np.concatenate(ys), y_names, "y")
    notes = [
        f"{count} lone values of {name!r}, far outside all the rest, were taken for gaps."
        for name, count in zip(y_signals.names, spikes, strict=True)
        if count
    ]
    if not y_signals.scale.any():
        raise ValueError("Every output is constant. Give one that varies.")
    return u_signals, y_signals, list(zip(us, ys, strict=True)), notes


def _drop_spikes(ys: list[Array]) -> list[int]:
    """Blank the outputs that jump far out of the record and straight back; count them by column.

    One such value, as from a logger's -999, would outweigh everything else in a squared error.
    """
    counts = [0] * ys[0].shape[1]
    for j, column in enumerate(np.concatenate(ys).T):
        if np.isnan(column).all():
            continue
        low, high = np.nanquantile(column, [0.02, 0.98])
        for y in ys if high > low else ():
            values = filled(y[:, j : j + 1])[:, 0]
            excess = np.maximum(low - values, values - high) / (high - low)
            around = np.pad(excess, 1)
            for start, stop in _runs(excess > _SPIKE):
                is_sudden = max(around[start], around[stop + 1]) < 0.5
                if is_sudden and stop - start <= _BRIDGED and not np.ptp(values[start:stop]):
                    y[start:stop, j] = np.nan
                    counts[j] += stop - start
    return counts


def _between_gaps(u: Array) -> list[slice]:
    """The stretches in which no input is missing for long."""
    usable = np.ones(len(u), bool)
    for column in u.T:
        for start, stop in _runs(np.isnan(column)):
            usable[start:stop] &= stop - start <= min(_BRIDGED, len(u) - 1)
    return [slice(start, stop) for start, stop in _runs(usable)]


def _runs(flags: NDArray[np.bool_]) -> list[list[int]]:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def standardised(u: Signals, y: Signals, pairs: list[Pair]) -> tuple[list[Record], list[str]]:
    """Records whose inputs have no gaps, and notes on what that took."""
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
