"""Levenberg-Marquardt on the free run of whole stretches, each with a starting state of its own.

The filter finds the valley, and this finds its floor. The cost is the squared error plus a pull
towards the weights that it began with. The pull grows with the error and with how long that error
stays correlated, so it holds a model of a short, noisy record and vanishes on a long, clean one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .model import Model, calibrated, mean_square, stabilised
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
    """JᵀJ and Jᵀe, in blocks for the weights and for each stretch's state."""

    weights: Array
    cross: Array
    states: Array
    gradient: Array
    state_gradients: Array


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
            return found
        free = model.free.copy()  # the rest is fitted again, around the poles that were moved
        free[: model.states, : model.states] = False
        found = _Descent(replace(stable, free=free), records, manner).run(4)
        return replace(found, free=model.free)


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
        self.scale = np.zeros(model.size)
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

    def _cost(self, point: _Point, pull: float, noise: float) -> float:
        squares = sum(np.nansum(np.square(error * self.weight)) for error in point.errors)
        return float(
            squares + pull * point.move @ point.move + noise * np.square(point.state_moves).sum()
        )

    def _normal(self, point: _Point) -> _Normal:
        model, size = point.model, self.model.size
        n, count = model.states, len(self.records)
        weights, gradient = np.zeros((size, size)), np.zeros(size)
        cross, states = np.empty((count, n, size)), np.empty((count, n, n))
        state_gradients = np.empty((count, n))
        buffer = np.empty((_CHUNK, model.outputs, size + n))
        for i, record in enumerate(self.records):
            D = np.concatenate([np.zeros((n, size)), model.prior.root], 1)
            gram, moment = np.zeros((size + n, size + n), order="F"), np.zeros(size + n)
            for start in range(0, record.length, _CHUNK):
                part = slice(start, start + _CHUNK)
                u, error = record.u[part], point.errors[i][part]
                J, gaps = buffer[: len(u)], np.isnan(error)
                model.differentiate(self.columns, u, point.paths[i][part], D, J)
                D[np.abs(D) < 1e-60] = 0  # denormal numbers are slow
                if model.outputs > 1 or gaps.any():
                    J *= (self.weight * ~gaps)[..., None]
                rows = J.reshape(-1, size + n).T
                linalg.blas.dsyrk(1.0, rows, 1.0, gram, overwrite_c=True)
                moment += rows @ np.where(gaps, 0.0, error * self.weight).ravel()
            weights += gram[:size, :size]
            gradient += moment[:size]
            cross[i], states[i] = gram[:size, size:].T, gram[size:, size:]
            state_gradients[i] = moment[size:]
        states += np.triu(states, 1).transpose(0, 2, 1)
        weights = (weights + np.triu(weights, 1).T) * np.outer(self.scale, self.scale)
        return _Normal(weights, cross * self.scale, states, gradient * self.scale, state_gradients)

    def _steps(self, point: _Point, noise: float) -> tuple[float, Callable[[float, float], _Point]]:
        """The pull, and the next point as a function of the weights' damping and the states' share.

        The states are eliminated first, so the cost is linear in the number of stretches.
        """
        normal, n, size = self._normal(point), self.model.states, self.model.size
        state_gradients = normal.state_gradients - noise * point.state_moves
        floor = noise + 1e-13 * np.einsum("kii->k", normal.states)[:, None, None]
        solved = np.linalg.solve(
            normal.states + floor * np.eye(n),
            np.concatenate([normal.cross, state_gradients[..., None]], 2),
        )
        taken = normal.cross.reshape(-1, size).T @ solved.reshape(-1, size + 1)
        curvatures, axes = np.linalg.eigh(normal.weights - taken[:, :size])
        curvatures = np.maximum(curvatures, 1e-16 * curvatures[-1])
        gradient, moved = (normal.gradient - taken[:, size]) @ axes, point.move @ axes
        pull = noise
        if self.cautious:
            pull = _likeliest_pull(curvatures, gradient + curvatures * moved, noise)

        def step(damping: float, share: float) -> _Point:
            move = axes @ ((gradient - pull * moved) / (curvatures + pull + damping))
            own = share * solved[..., size]
            return self._at(point.move + move, point.state_moves + own - solved[..., :size] @ move)

        return pull, step

    def run(self, iterations: int) -> Model:
        point, damping, stalls = self.first, np.inf, 0
        for _ in range(iterations):
            variance = mean_square(np.concatenate(point.errors) * self.weight).mean()
            noise = float(variance) * correlation_time(point.errors) + 1e-16
            try:
                pull, step = self._steps(point, noise)
                cost = self._cost(point, pull, noise)
                damping = 1e-3 * cost + 1e-16 if np.isinf(damping) else damping / 5
                for attempt in range(_TRIES):
                    trial = step(damping, 0.5**attempt)
                    if (lower := self._cost(trial, pull, noise)) < cost:
                        break
                    damping = max(damping, 0.1 * pull) * 3 * 1.5**attempt
                else:
                    break
            except np.linalg.LinAlgError:  # the derivatives of an unstable run overflow
                break
            point, stalls = trial, stalls + 1 if lower > (1 - 2e-4) * cost else 0
            if stalls == 3:
                break
        return calibrated(point.model, self.records, point.starts)


def _likeliest_pull(curvatures: Array, gradient: Array, noise: float) -> float:
    """The pull with the most evidence in the linearised problem (MacKay), from `noise` upwards."""
    pulls = noise * np.logspace(0, 6, 25)[:, None]
    evidence = gradient**2 / (noise * (curvatures + pulls)) - np.log1p(curvatures / pulls)
    return float(pulls[evidence.sum(1).argmax(), 0])
