"""Standardised records, and how they are cut into stretches to train on and to judge by."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Span = tuple[int, int, int]  # a record, and a start and a stop in it
Item = TypeVar("Item")

FOLDS = 4
SCORED = 25_000  # held-out samples, beyond which more would tell little
HORIZON = 50  # of a forecast, when there is no input to keep a free run in step
_MOST_STRETCHES, _LEAD = 48, 5000


class Record(NamedTuple):
    """`(time, inputs)` without gaps, and `(time, outputs)` in which a gap is NaN."""

    u: Array
    y: Array

    @property
    def length(self) -> int:
        return len(self.y)

    def cut(self, start: int, stop: int | None = None) -> "Record":
        return Record(self.u[start:stop], self.y[start:stop])


class Held(NamedTuple):
    """A record that is scored from `start` on. What comes before is a lead-in."""

    record: Record
    start: int

    @property
    def targets(self) -> Array:
        return self.record.y[self.start :]


class Fold(NamedTuple):
    """`window` targets set the state of a free run."""

    train: list[Record]
    held: list[Held]
    window: int

    def targets(self) -> Array:
        return np.concatenate([stretch.targets for stretch in self.held])

    def mean_run(self) -> Array:
        """The training mean, as a guess of `targets`."""
        y = np.concatenate([record.y for record in self.train])
        mean = np.nansum(y, 0) / np.maximum(np.isfinite(y).sum(0), 1)
        return np.broadcast_to(mean, self.targets().shape)


def total(records: Sequence[Record]) -> int:
    return sum(record.length for record in records)


def is_driven(records: Sequence[Record]) -> bool:
    return any(record.u.any() for record in records)


def filled(columns: Array) -> Array:
    """Gaps bridged by straight lines. A column with no number at all is 0."""
    time, result = np.arange(len(columns)), columns.copy()
    for column in result.T:
        gap = np.isnan(column)
        if gap.any():
            column[gap] = 0 if gap.all() else np.interp(time[gap], time[~gap], column[~gap])
    return result


def evenly(items: Sequence[Item], count: int) -> list[Item]:
    if len(items) <= count:
        return list(items)
    return [items[int((i + 0.5) * len(items) / count)] for i in range(count)]


def _bounds(length: int, piece: float) -> list[tuple[int, int]]:
    edges = np.linspace(0, length, max(1, round(length / piece)) + 1).astype(int).tolist()
    return list(pairwise(edges))


def pieces(records: Sequence[Record], length: int) -> list[Record]:
    """Stretches of about that length, but for those with nothing measured."""
    cut = [record.cut(*ends) for record in records for ends in _bounds(record.length, length)]
    return [record for record in cut if np.isfinite(record.y).any()]


def sample(records: Sequence[Record], samples: int, least: int = 500) -> list[Record]:
    """About so many samples from all over the records, in stretches of at least `least`."""
    if not is_driven(records):
        return evenly(pieces(records, 2 * HORIZON), _MOST_STRETCHES)
    if total(records) > samples:
        records = pieces(records, min(samples, max(least, samples // 24)))
    count = max(1, round(samples * len(records) / total(records)))
    return evenly(records, min(count, 4 * _MOST_STRETCHES))


def split(records: Sequence[Record], folds: int) -> list[Fold]:
    """Each fold holds out a quarter of the data in stretches, and scores about `SCORED` of it."""
    size = total(records)
    block = size / (FOLDS * (1 if size < 800 else 2 if size < 8000 else 4))
    blocks = [(i, *ends) for i, r in enumerate(records) for ends in _bounds(r.length, block)]
    typical = int(
        np.median([stop - start for _, start, stop in blocks for _ in range(start, stop, 8)])
    )
    window = min(max(50, min(typical // 8, 200)), typical // 2)
    if not is_driven(records):
        window = min(HORIZON, max(typical // 2, min(r.length for r in records) // 5))
    result = []
    for fold in range(FOLDS):
        train: list[Span] = []
        spans: list[Span] = []
        for place, (i, start, stop) in enumerate(blocks):
            # The shift keeps like experiments from all losing the same part.
            if (place + place // FOLDS + 1) % FOLDS == fold:
                spans.append((i, start, stop))
            elif train and train[-1][::2] == (i, start):
                train[-1] = i, train[-1][1], stop
            else:
                train.append((i, start, stop))
        kept = pieces([records[i].cut(start, stop) for i, start, stop in train], size)
        held = (_led if is_driven(records) else _forecasts)(records, spans, window)
        held = [stretch for stretch in held if np.isfinite(stretch.targets).any()]
        if kept and held:
            result.append(Fold(kept, held, window))
    return result[:folds]


def _led(records: Sequence[Record], spans: list[Span], window: int) -> list[Held]:
    spans, held = evenly(spans, _MOST_STRETCHES), []
    for i, start, stop in spans:
        first, last = max(0, start - _LEAD), min(stop, start + SCORED // len(spans))
        held.append(Held(records[i].cut(first, last), max(window, start - first)))
    return held


def _forecasts(records: Sequence[Record], spans: list[Span], window: int) -> list[Held]:
    starts = [
        (i, start, stop)
        for i, first, stop in spans
        for start in range(max(0, first - window), stop - window, HORIZON // 2)
    ]
    return [
        Held(records[i].cut(start, min(stop, start + window + HORIZON)), window)
        for i, start, stop in evenly(starts, 12)
    ]
