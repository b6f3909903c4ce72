"""Levenberg-Marquardt on the free run of whole stretches, each with a starting state of its own.

The filter finds the valley, and this finds its floor. The cost is the squared error plus a pull
towards the weights that it began with. The pull grows with the error and with how long that error
stays correlated, so it holds a model of a short, noisy record and vanishes on a long, clean one.

A stretch's state is fitted to its first samples alone, as it will be in use. Fitted to them all,
it would let undamped modes explain whatever is periodic in the error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from .derivatives import Derivatives, Whitening, gradient
from .model import Model, calibrated, mean_square
from .records import Array, Record

_HEAD, _CHUNK, _TRIES, _BENDS = 256, 512, 10, 2
_GOLDEN = (5**0.5 - 1) / 2  # its multiples pick rows evenly, and in step with no period


class _Point(NamedTuple):
    """The moves are from the start, in units of the pull's deviation."""

    move: Array
    state_moves: Array
    model: Model
    starts: list[Array]
    errors: list[Array]
    paths: list[Array]


class _Normal(NamedTuple):
    """JᵀJ for the weights. When they `move`, the states move by `follow @ move`."""

    curvature: Array
    follow: Array


class Manner(NamedTuple):
    """How a model is finished.

    Attributes:
        least: The shortest stretch that shows the plant's dynamics.
        cautious: Tightens the pull as far as the evidence favours. That suits noise, but stops
            early where the error is the model's own.
        looseness: The deviation of the pull, for a weight between signals of unit size.
        whitens: Takes each output's error as AR(1), and fits what is new in it. That suits slow
            disturbances, and an integrator, whose error is a random walk.
        peaks: Gives the outputs' largest swings more weight. They are rare, but they alone show
            what happens beyond them.
    """

    least: int = 500
    cautious: bool = False
    looseness: float = 1.0
    whitens: bool = False
    peaks: bool = False


def _correlation_time(errors: list[Array]) -> float:
    """How many samples of the error are worth one independent sample."""
    error = np.nan_to_num(np.concatenate(errors)[:8192])
    spectrum = np.abs(np.fft.rfft(error, 2 << len(error).bit_length(), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: max(2, len(error) // 20)]
    return max(1.0, float(2 * np.square(covariance / (covariance[0] + 1e-300)).sum(0).mean() - 1))


def _stresses(records: list[Record]) -> list[Array]:
    """A weight for each sample: 1 where the outputs have been quiet of late, and up to 10."""
    sizes = [np.abs(np.nan_to_num(record.y)).max(1, keepdims=True) for record in records]
    swings = [ndimage.maximum_filter1d(size, 21, 0, origin=7) for size in sizes]
    large = np.quantile(np.concatenate(swings), 0.85) + 1e-9
    return [1 + np.minimum((swing / large) ** 4, 9) for swing in swings]


class Descent:
    """The gradient takes every sample, and the curvature that `share` of them."""

    def __init__(self, model: Model, records: list[Record], manner: Manner, share: float) -> None:
        self.share = share
        self.model, self.records, self.cautious = model, records, manner.cautious
        self.starts = [model.start_of(record) for record in records]
        self.free = model.trained
        self.scale, self.damping = np.zeros(model.size), np.inf
        self.first = self._at(np.zeros(model.size), np.zeros((len(records), model.states)))
        self.scale = manner.looseness * self._natural_scale()[self.free]
        # With these weights, the squares stand for the sum of the outputs' RMSEs.
        deviation = np.sqrt(mean_square(np.concatenate(self.first.errors))) + 1e-9
        noise = np.sqrt(np.maximum(deviation, 1e-3 * deviation.max()) / deviation.mean())
        pole = np.zeros(model.outputs)
        if manner.whitens:
            changes = np.concatenate([np.diff(error, axis=0) for error in self.first.errors])
            pole = np.clip(1 - mean_square(changes) / (2 * deviation**2), 0, 1 - 1e-6)
        self.whitenings = [Whitening.of(record.y, noise, pole) for record in records]
        if manner.peaks:
            pairs = zip(self.whitenings, _stresses(records), strict=True)
            self.whitenings = [w._replace(gain=w.gain * stress) for w, stress in pairs]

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

    def _white(self, point: _Point) -> list[Array]:
        return [white(error) for white, error in zip(self.whitenings, point.errors, strict=True)]

    def _cost(self, point: _Point, pull: float) -> float:
        squares = sum(np.vdot(error, error) for error in self._white(point))
        return float(squares + pull * point.move @ point.move)

    def _settled(self, point: _Point, noise: float) -> _Point:
        """With each state moved to fit its first samples, if that is near enough to linear."""
        moves = point.state_moves.copy()
        for i, error in enumerate(self._white(point)):
            head = slice(_HEAD)
            u, path, whitening = self.records[i].u, point.paths[i], self.whitenings[i]
            slope = point.model.slope(u[head], path[head], whitening.cut(head))
            moves[i] += _ridge(slope, noise, slope.T @ error[head].ravel() - noise * moves[i])
        settled = self._at(point.move, moves)
        return settled if self._cost(settled, noise) < 2 * self._cost(point, noise) else point

    def _normal(self, point: _Point, noise: float) -> _Normal:
        size, n = self.model.size, self.model.states
        derivatives = Derivatives(point.model, self.free)
        gram = np.zeros((derivatives.width,) * 2, order="F")
        follow = np.empty((len(self.records), n, size))
        for i, (u, _) in enumerate(self.records):
            kept = (np.arange(len(u)) + i) * _GOLDEN % 1 < self.share
            edges = [0, *range(_HEAD, len(u), int(_CHUNK / self.share)), len(u)]
            derivatives.restart()
            for part in map(slice, edges, edges[1:]):
                course = u[part], point.paths[i][part], self.whitenings[i].cut(part)
                J = derivatives.along(*course, kept[part] if part.start else None)
                if not part.start:
                    by_state = J[:, size : size + n].copy()
                    follow[i] = -_ridge(by_state, noise, by_state.T @ J[:, :size])
                    derivatives.tie(follow[i])
                    J = J[kept[part].repeat(self.model.outputs)]
                    J[:, :size] += J[:, size : size + n] @ follow[i]
                if len(J):
                    linalg.blas.dsyrk(1 / self.share, J.T, 1.0, gram, lower=True, overwrite_c=True)
        curvature = (gram + np.tril(gram, -1).T)[:size, :size] * np.outer(self.scale, self.scale)
        return _Normal(curvature, follow * self.scale)

    def _moment(self, point: _Point, normal: _Normal, white: list[Array]) -> Array:
        """Jᵀ at the point, times those errors."""
        moment = np.zeros(self.model.size)
        for i, error in enumerate(white):
            pulls = self.whitenings[i].transposed(error)
            by_weight, by_state = gradient(point.model, self.records[i].u, point.paths[i], pulls)
            moment += by_weight[self.free] * self.scale + by_state @ normal.follow[i]
        return moment

    def _stepped(
        self, point: _Point, normal: _Normal, moment: Array, pull: float
    ) -> tuple[float, _Point]:
        """A damped step, bent back to the floor of a curved valley by the errors at its end."""
        solve = _solver(normal.curvature, pull + self.damping)
        move, best = np.zeros_like(moment), (np.inf, point)
        for left in range(_BENDS, -1, -1):
            move = move + solve(moment - pull * (point.move + move) - self.damping * move)
            trial = self._at(point.move + move, point.state_moves + normal.follow @ move)
            if not (cost := self._cost(trial, pull)) < best[0]:
                break
            best = cost, trial
            if left:
                moment = self._moment(point, normal, self._white(trial))
        return best

    def _iterate(self, point: _Point) -> tuple[_Point, float]:
        """The next point, and the share of the cost that is left there."""
        white = self._white(point)
        known = sum(np.count_nonzero(whitening.gain) for whitening in self.whitenings)
        pull = self._cost(point, 0) / known * _correlation_time(white) + 1e-16
        point = self._settled(point, pull)
        normal = self._normal(point, pull)
        moment = self._moment(point, normal, self._white(point))
        if self.cautious:
            pull = _likeliest_pull(normal.curvature, moment, point.move, pull)
        cost = self._cost(point, pull)
        self.damping = 1e-3 * cost + 1e-16 if np.isinf(self.damping) else self.damping / 5
        for attempt in range(_TRIES):
            lower, trial = self._stepped(point, normal, moment, pull)
            if lower < cost:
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


def _solver(curvature: Array, ridge: float) -> Callable[[Array], Array]:
    shifted = curvature.copy()
    shifted.flat[:: len(shifted) + 1] += ridge + 1e-15 * curvature.trace()
    factor = linalg.cho_factor(shifted.T, overwrite_a=True, check_finite=False)
    return partial(linalg.cho_solve, factor, check_finite=False)


def _ridge(slope: Array, noise: float, right: Array) -> Array:
    curvature = slope.T @ slope
    return _solver(curvature, noise + 1e-13 * curvature.trace())(right)


def _likeliest_pull(curvature: Array, moment: Array, move: Array, noise: float) -> float:
    """The pull with the most evidence in the linearised problem (MacKay), from `noise` upwards."""
    curvatures, axes = np.linalg.eigh(curvature)
    curvatures = np.maximum(curvatures, 1e-16 * curvatures[-1])
    slopes = moment @ axes + curvatures * (move @ axes)
    pulls = noise * np.logspace(0, 6, 25)[:, None]
    evidence = slopes**2 / (noise * (curvatures + pulls)) - np.log1p(curvatures / pulls)
    return float(pulls[evidence.sum(1).argmax(), 0])
