"""ARX models of many orders from one factorisation, at any time scale, and the dead time.

At a time scale s, each delay of the usual ARX is a Laguerre section with its pole at 1 - 1/s. A few
of them then span what would take hundreds of lags, and average the noise on the output away.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from .model import Model, afresh, stabilised, trusting
from .records import Array, Record, filled, is_driven, pieces, sample, total

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_RIDGES = (1e-14, 1e-6, 1e-3)
_ROWS = 2.5  # for each coefficient, at least
_MOST_STATES, _LONGEST_DELAY = 200, 300


class Design(NamedTuple):
    order: int
    scale: int
    ridge: float
    integrates: bool = False  # one pole is held at 1


def _typical_length(records: list[Record]) -> int:
    lengths = np.array([record.length for record in records])
    return int(lengths @ lengths / lengths.sum())


def _network(order: int, pole: float) -> tuple[Array, Array]:
    """F and g of the sections' own state equation."""
    powers = (-pole) ** np.arange(order)
    column = np.concatenate([[pole], (1 - pole**2) * powers[:-1]])
    return np.tril(linalg.toeplitz(column)), np.sqrt(1 - pole**2) * powers


def _table(record: Record, order: int, scale: int) -> Array:
    """Rows of [u, 1, each section's [y, u], y], once the sections have settled."""
    pole, y = 1 - 1 / scale, filled(record.y)
    signals, sections = np.column_stack([y, record.u]), []
    numerator = [0, np.sqrt(1 - pole**2)]
    for _ in range(order):
        settled = signal.lfilter_zi(numerator, [1, -pole])[:, None] * signals[:1]
        signals = signal.lfilter(numerator, [1, -pole], signals, axis=0, zi=settled)[0]
        sections.append(signals)
        numerator = [-pole, 1]
    table = np.column_stack([record.u, np.ones(len(y)), *sections, y])
    measured = np.isfinite(record.y).sum(1) > 0
    return table[order * scale :][measured[order * scale :]]


def designs(records: list[Record], scale: int) -> list[Design]:
    """Those that the records can support, by rising order."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    columns = p + m * is_driven(records)
    most = min(
        _MOST_STATES // p,
        total(records) / (_ROWS * columns + scale * len(records)),  # each loses its first rows
        _typical_length(records) // (2 if scale == 1 else 4 * scale),
        _ORDERS[-1] if scale == 1 else 8,
    )
    orders = [order for order in _ORDERS if order <= max(most, scale == 1)]
    return [Design(order, scale, ridge) for order in orders for ridge in _RIDGES]


def models(records: list[Record], wanted: list[Design], rows: int = 30_000) -> Iterator[Model]:
    """A stable model of each design. They share a time scale."""
    probe = sample(records, 4000, 1000)
    for design, model in zip(wanted, _least_squares(records, wanted, rows), strict=True):
        model = stabilised(model)
        if is_driven(probe):
            yield trusting(afresh(model, probe, [np.zeros(model.states)] * len(probe)), 0.2)
        else:  # its last outputs are its state, as in any forecast by AR
            noise, memory = np.full(model.outputs, 1e-4), design.order * design.scale
            yield replace(model, prior=model.prior._replace(noise=noise, memory=memory))


def growth(records: list[Record]) -> float:
    """The size of the largest pole, on which one-step fits of several orders agree."""
    wanted = [d for d in designs(records, 1) if d.order <= 8 and d.ridge == _RIDGES[1]][-3:]
    fits = _least_squares(records, wanted, 30_000)
    return min(float(np.abs(np.linalg.eigvals(model.A)).max()) for model in fits)


def _least_squares(records: list[Record], wanted: list[Design], rows: int) -> Iterator[Model]:
    """All from one factorisation."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    most, scale = max(design.order for design in wanted), wanted[0].scale
    used = sample(records, rows, 50 * scale + 2000) if is_driven(records) else records
    R, count = np.zeros((1 + m + most * (m + p) + p,) * 2), 1
    for part in pieces(used, 20_000)[: 1 + rows * len(used) // total(used) + rows // 20_000]:
        table = _table(part, most, scale)
        R, count = linalg.qr(np.vstack([R, table]), mode="r")[0][: len(R)], count + len(table)
    for order, group in groupby(wanted, lambda design: design.order):
        width = m + 1 + order * (m + p)
        U, s, Vt = np.linalg.svd(R[:width, :width])
        for design in group:
            power = s**2 + count * design.ridge
            theta = (R[:width, -p:].T @ U * (s / power)) @ Vt
            if design.integrates:
                theta = _integrating(theta, Vt.T / power @ Vt, m, design)
            yield _observer_form(theta, m, order, scale)


def _integrating(theta: Array, covariance: Array, m: int, design: Design) -> Array:
    """The best fit that holds any level along one direction of the outputs, the likeliest one."""
    p, gain = len(theta), np.sqrt(2 * design.scale - 1)  # of a section, at rest
    section = np.vstack([gain * np.eye(p), np.zeros((m, p))])
    resting = np.vstack([np.zeros((m + 1, p)), np.tile(section, (design.order, 1))])
    leak = np.eye(p) - theta @ resting
    direction = np.linalg.svd(leak)[2][-1]
    row = resting @ direction
    return theta + np.outer(leak @ direction, covariance @ row) / (row @ covariance @ row)


def fitted(records: list[Record], design: Design) -> Model:
    return next(models(records, [design], 100_000))


def _observer_form(theta: Array, m: int, order: int, scale: int) -> Model:
    p = len(theta)
    F, g = _network(order, 1 - 1 / scale)
    gains = theta[:, m + 1 :].reshape(p, order, p + m).transpose(1, 0, 2).reshape(order * p, -1)
    reading = np.column_stack([np.kron(g, np.eye(p)), theta[:, : m + 1]])
    moving = np.column_stack([np.kron(F.T, np.eye(p)), gains[:, p:], np.zeros(order * p)])
    return Model.of(np.vstack([moving + gains[:, :p] @ reading, reading]), order * p)


def dead_times(records: list[Record]) -> tuple[int, ...]:
    """For each input, the samples that pass before it acts, less one to be safe."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    longest, taps = min(_LONGEST_DELAY, _typical_length(records) // 5, 600 // m), 4
    lags = longest + taps
    used = [r for r in sample(records, 8000, 10 * lags) if r.length > 2 * lags]
    if longest < 3 or not used or not is_driven(records):
        return (0,) * m

    def rows(record: Record) -> Array:
        past_u = sliding_window_view(record.u, lags, 0)[..., ::-1].reshape(-1, m * lags)
        past_y = sliding_window_view(filled(record.y), taps + 1, 0)[-len(past_u) :]
        own = past_y[..., :-1].reshape(len(past_u), -1)
        return np.column_stack([past_u, own, np.ones(len(own)), past_y[..., -1]])

    table = np.concatenate([rows(record) for record in used])
    gram = table.T @ table / len(table) + 1e-12 * np.eye(table.shape[1])
    spans = [range(taps)] * m

    def loss(j: int, span: range) -> float:
        """The log of the one-step errors, if input j acts through those lags alone."""
        chosen = [i * lags + k for i in range(m) for k in (span if i == j else spans[i])]
        chosen += range(m * lags, len(gram) - p)
        cross = gram[chosen, -p:]
        explained = (cross * np.linalg.solve(gram[np.ix_(chosen, chosen)], cross)).sum(0)
        return float(np.log(np.maximum(gram.diagonal()[-p:] - explained, 1e-12)).sum())

    chance = 2 * p * np.log(len(table)) / len(table)  # what one more tap may gain by luck
    for j in [*range(m)] * min(m, 2):
        losses = [loss(j, range(d, d + taps)) for d in range(longest + 1)]
        onset = best = int(np.argmin(losses))
        if losses[0] - losses[best] < max(taps * chance, 0.02):
            onset = best = 0
        gain = loss(j, range(0)) - losses[best]
        while onset > 0:  # the strongest lags may come well after the first
            earlier = loss(j, range(max(0, onset - taps), best + taps))
            if loss(j, range(onset, best + taps)) - earlier < max(2 * chance, 0.01 * gain):
                break
            onset -= 1
        spans[j] = range(onset, best + taps)
    return tuple(span.start - 1 if span.start > 2 else 0 for span in spans)
