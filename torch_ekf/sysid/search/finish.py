"""Levenberg-Marquardt on the free run of whole stretches, each with a starting state of its own.

The filter finds the valley, and this finds its floor. The cost is the squared error plus a pull
towards the weights that it began with. The pull grows with the error and with how long that error
stays correlated, so it holds a model of a short, noisy record and vanishes on a long, clean one.

A stretch's state is fitted to its first samples alone, as it will be in use. Fitted to them all,
it would let undamped modes explain whatever is periodic in the error.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .model import Model, calibrated, mean_square, stabilised, tuned
from .records import Array, Record, sample, total

_CHUNK, _TRIES = 256, 10


class _Point(NamedTuple):
    """The moves are from the start, in units of the pull's deviation."""

    move: Array
    state_moves: Array
    model: Model
    starts: list[Array]
    errors: list[Array]
    paths: list[Array]


class _Normal(NamedTuple):
    """JᵀJ and Jᵀe for the weights. When they `move`, the states move by `own + follow @ move`."""

    curvature: Array
    gradient: Array
    own: Array
    follow: Array


class Manner(NamedTuple):
    """How a model is finished.

    Attributes:
        least: The shortest stretch that shows the plant's dynamics.
        cautious: Tightens the pull as far as the evidence favours. That suits noise, but stops
            early where the error is the model's own.
        looseness: The deviation of the pull, for a weight between signals of unit size.
    """

    least: int = 500
    cautious: bool = False
    looseness: float = 1.0


def microseconds(model: Model) -> float:
    """The work of one iteration for one sample: a formula, so that a seed repeats."""
    rows, size = len(model.output), model.size + model.states
    reads = rows * model.states if len(model.hidden) else 2 * model.free[:, : model.states].sum()
    products = (reads + 2 * rows) * size / 6000 + model.outputs * size * (size + 50) / 35_000
    return 0.3 + products + (rows * model.hidden.size + 2 * model.output.size) / 1000


def finished(
    model: Model,
    records: list[Record],
    seconds: float,
    iterations: int,
    manner: Manner,
) -> Model:
    """Spend about `seconds` of work, on as many samples as leave time for `iterations`.

    Up to three times as many are taken where the records are short.
    """
    each, solving = microseconds(model), 1000 + model.size**3 / 4000
    work, ample = 1e6 * seconds / each, 160 * model.size / model.outputs
    if 3 * (min(ample / 32, total(records)) * each + solving) > 2e6 * seconds + 1e5:
        return model  # too large to be helped by this little
    wanted = max(work / iterations, min(ample, work / 4), ample / 32, manner.least)
    records = sample(records, int(wanted), manner.least)
    count = 1e6 * seconds / (solving + sum(each * (r.length + 100) + 100 for r in records))
    with np.errstate(all="ignore"):
        found = _Descent(model, records, manner).run(int(np.clip(count, 3, 3 * iterations)))
        if (stable := stabilised(found)) is found:
            return tuned(found, records)
        free = model.free.copy()  # the rest is fitted again, around the poles that were moved
        free[: model.states, : model.states] = False
        found = _Descent(replace(stable, free=free), records, manner).run(4)
        return tuned(replace(found, free=model.free), records)


def correlation_time(errors: list[Array]) -> float:
    """How many samples of the error are worth one independent sample."""
    error = np.nan_to_num(np.concatenate(errors)[:8192])
    spectrum = np.abs(np.fft.rfft(error, 2 << len(error).bit_length(), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: max(2, len(error) // 20)]
    return max(1.0, float(2 * np.square(covariance / (covariance[0] + 1e-300)).sum(0).mean() - 1))


class _Descent:
    def __init__(self, model: Model, records: list[Record], manner: Manner) -> None:
        self.model, self.records, self.cautious = model, records, manner.cautious
        self.starts = [model.start_of(record) for record in records]
        self.free = model.trained
        self.columns = np.where(self.free, self.free.cumsum() - 1, -1)
        self.scale, self.damping = np.zeros(model.size), np.inf
        self.first = self._at(np.zeros(model.size), np.zeros((len(records), model.states)))
        self.scale = manner.looseness * self._natural_scale()[self.free]
        # With these weights, the squares stand for the sum of the outputs' RMSEs.
        deviation = np.sqrt(mean_square(np.concatenate(self.first.errors))) + 1e-9
        self.weight = np.sqrt(deviation.mean() / np.maximum(deviation, 1e-3 * deviation.max()))

    def _natural_scale(self) -> Array:
        """The size of what a weight writes over that of what it reads: slow states move little."""
        model, paths = self.model, self.first.paths
        size = np.concatenate(paths).std(0) + 1e-6
        pace = np.sqrt(mean_square(np.concatenate([np.diff(path, axis=0) for path in paths])))
        reads = np.concatenate([1 / size, np.ones(model.output.shape[1] - model.states)])
        writes = np.concatenate([np.clip(pace, 1e-4 * size, size), np.ones(model.outputs)])
        hidden = np.tile(reads[: model.direct], len(model.hidden))
        return np.concatenate([hidden, np.outer(writes, reads).ravel()])

    def _at(self, move: Array, state_moves: Array) -> _Point:
        model = self.model
        values = np.concatenate([model.hidden.ravel(), model.output.ravel()])
        values[self.free] += self.scale * move
        hidden, output = np.split(values, [model.hidden.size])
        model = replace(
            model,
            hidden=hidden.reshape(model.hidden.shape),
            output=output.reshape(model.output.shape),
        )
        starts = list(self.starts + state_moves @ model.prior.root.T)
        runs = [model.trace(r.u, x) for r, x in zip(self.records, starts, strict=True)]
        errors = [r.y - y for r, (y, _) in zip(self.records, runs, strict=True)]
        return _Point(move, state_moves, model, starts, errors, [path for _, path in runs])

    def _cost(self, point: _Point, pull: float) -> float:
        squares = sum(np.nansum(np.square(error * self.weight)) for error in point.errors)
        return float(squares + pull * point.move @ point.move)

    def _chunks(self, point: _Point, i: int) -> Iterator[tuple[Array, Array]]:
        """The weighted rows of J, by the weights and then the state, and their errors."""
        model, size, record = point.model, self.model.size, self.records[i]
        D = np.concatenate([np.zeros((model.states, size)), model.prior.root], 1)
        buffer = np.empty((_CHUNK, model.outputs, D.shape[1]))
        for start in range(0, record.length, _CHUNK):
            part = slice(start, start + _CHUNK)
            u, error = record.u[part], point.errors[i][part]
            J, gaps = buffer[: len(u)], np.isnan(error)
            model.differentiate(self.columns, u, point.paths[i][part], D, J)
            D[np.abs(D) < 1e-60] = 0  # denormal numbers are slow
            if model.outputs > 1 or gaps.any():
                J *= (self.weight * ~gaps)[..., None]
            yield J.reshape(-1, D.shape[1]), np.where(gaps, 0.0, error * self.weight).ravel()

    def _normal(self, point: _Point, noise: float) -> _Normal:
        size, n, count = self.model.size, self.model.states, len(self.records)
        gram, moment = np.zeros((size + n, size + n), order="F"), np.zeros(size + n)
        own, follow = np.empty((count, n)), np.empty((count, n, size))
        for i in range(count):
            for chunk, (J, error) in enumerate(self._chunks(point, i)):
                by_state = J[:, size:].copy()
                if not chunk:
                    curvature = by_state.T @ by_state
                    curvature += (noise + 1e-13 * curvature.trace()) * np.eye(n)
                    gradient = by_state.T @ error - noise * point.state_moves[i]
                    own[i] = np.linalg.solve(curvature, gradient)
                    follow[i] = -np.linalg.solve(curvature, by_state.T @ J[:, :size])
                if np.abs(by_state).max() > 1e-12:  # most plants soon forget their start
                    J[:, :size] += by_state @ follow[i]
                    error -= by_state @ own[i]
                linalg.blas.dsyrk(1.0, J.T, 1.0, gram, overwrite_c=True)
                moment += error @ J
        curvature = (gram + np.triu(gram, 1).T)[:size, :size] * np.outer(self.scale, self.scale)
        return _Normal(curvature, moment[:size] * self.scale, own, follow * self.scale)

    def _iterate(self, point: _Point) -> tuple[_Point, float]:
        """The next point, and the share of the cost that is left there."""
        variance = mean_square(np.concatenate(point.errors) * self.weight).mean()
        noise = float(variance) * correlation_time(point.errors) + 1e-16
        normal = self._normal(point, noise)
        curvatures, axes = np.linalg.eigh(normal.curvature)
        curvatures = np.maximum(curvatures, 1e-16 * curvatures[-1])
        gradient, moved, pull = normal.gradient @ axes, point.move @ axes, noise
        if self.cautious:
            pull = _likeliest_pull(curvatures, gradient + curvatures * moved, noise)
        settled = self._at(point.move, point.state_moves + normal.own)
        if self._cost(settled, pull) < 2 * self._cost(point, pull):  # else it was not near linear
            point = settled
        cost = self._cost(point, pull)
        self.damping = 1e-3 * cost + 1e-16 if np.isinf(self.damping) else self.damping / 5
        for attempt in range(_TRIES):
            move = axes @ ((gradient - pull * moved) / (curvatures + pull + self.damping))
            trial = self._at(point.move + move, point.state_moves + normal.follow @ move)
            if (lower := self._cost(trial, pull)) < cost:
                return trial, lower / cost
            self.damping = max(self.damping, 0.1 * pull) * 3 * 1.5**attempt
        self.damping = np.inf
        return point, 1.0

    def run(self, iterations: int) -> Model:
        point, stalls = self.first, 0
        for _ in range(iterations):
            try:
                point, left = self._iterate(point)
            except (np.linalg.LinAlgError, ValueError):  # an unstable run's derivatives overflow
                break
            stalls = stalls + 1 + (left == 1) if left > 1 - 2e-4 else 0
            if stalls >= 3:
                break
        return calibrated(point.model, self.records, point.starts)


def _likeliest_pull(curvatures: Array, gradient: Array, noise: float) -> float:
    """The pull with the most evidence in the linearised problem (MacKay), from `noise` upwards."""
    pulls = noise * np.logspace(0, 6, 25)[:, None]
    evidence = gradient**2 / (noise * (curvatures + pulls)) - np.log1p(curvatures / pulls)
    return float(pulls[evidence.sum(1).argmax(), 0])
