"""The one form that every built-in candidate takes, and how its state is found."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..members import UNITS
from . import kernels
from .derivatives import Derivatives, Whitening
from .records import Array, Record, evenly, is_driven, pieces, total

_WINDOW, _ROUNDS, _HALVINGS = 50, 8, 6
_LEAST_NOISE = 1e-7


class Prior(NamedTuple):
    """What is known when a record starts: the state is `mean + root @ N(0, I)`.

    The free run's error is taken as AR(1), with a deviation `noise` and a pole `carry` for each
    output. A `memory` above 0 lets only the last so many targets set the state.
    """

    mean: Array
    root: Array
    noise: Array
    carry: Array
    memory: int = 0


@dataclass(frozen=True)
class Model:
    """`[next x, y] = output @ [z, unit(hidden @ z)]` for `z = [x, u, 1]`; see `members.Network`.

    `free` marks the entries of `output` that training may move. The units never read a state whose
    column is all fixed: that is how an integrator stays exact.
    """

    hidden: Array
    output: Array
    unit: str
    reach: Array
    free: NDArray[np.bool_]
    prior: Prior

    def __post_init__(self) -> None:
        for name in "hidden", "output":  # another layout would compile the kernels again
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @classmethod
    def of(
        cls, output: Array, states: int, hidden: Array | None = None, unit: str = "tanh"
    ) -> "Model":
        hidden = np.zeros((0, output.shape[1])) if hidden is None else hidden
        outputs = len(output) - states
        prior = Prior(
            np.zeros(states), 3 * np.eye(states), np.full(outputs, 0.03), np.zeros(outputs)
        )
        return cls(
            hidden, output, unit, np.full(len(hidden), 1e3), np.ones(output.shape, bool), prior
        )

    @property
    def states(self) -> int:
        return len(self.prior.mean)

    @property
    def outputs(self) -> int:
        return len(self.output) - self.states

    @property
    def direct(self) -> int:
        """The width of z."""
        return self.hidden.shape[1]

    @property
    def read(self) -> NDArray[np.bool_]:
        """The entries of z that units may read. An input that they all ignore stays ignored."""
        read = self.free[:, : self.direct].sum(0) > 0
        if len(self.hidden):
            read[self.states : -1] &= self.hidden[:, self.states : -1].any(0)
        return read

    @property
    def trained(self) -> NDArray[np.bool_]:
        """Which entries of `hidden`, then of `output`, are weights."""
        return np.concatenate([np.tile(self.read, len(self.hidden)), self.free.ravel()])

    @cached_property
    def size(self) -> int:
        return int(self.trained.sum())

    @property
    def A(self) -> Array:
        return self.output[: self.states, : self.states]

    @property
    def is_modal(self) -> bool:
        """Whether A is kept in blocks, with the rest of it fixed at zero."""
        return self.states > 2 and bool(self.free[0, 1] and not self.free[0, 2] and self.free[2, 2])

    @cached_property
    def form(self) -> kernels.Form:
        """The weights as the kernels read them."""
        hidden, output, reach = map(kernels.packed, (self.hidden.T, self.output.T, self.reach))
        return hidden, output, UNITS.index(self.unit), reach

    @cached_property
    def _by_state(self) -> Derivatives:
        return Derivatives(self)

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, which would lose its alignment."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def run(self, u: Array, x: Array, path: Array | None = None) -> Array:
        """The outputs from the state `x`. The states go to `path`."""
        y = np.empty((len(u), self.outputs))
        path = np.empty((0, self.states)) if path is None else path
        units, rows = len(self.form[3]), self.form[1].shape[1]
        room = np.empty(self.direct + units), np.empty(units), np.empty(rows)
        kernels.run(self.form, room, np.ascontiguousarray(u), x.copy(), y, path)
        return y

    def trace(self, u: Array, x: Array) -> tuple[Array, Array]:
        """The outputs and the states."""
        path = np.empty((len(u), self.states))
        return self.run(u, x, path), path

    def simulate(self, u: Array, first: Array) -> Array:
        """The free run from the state that explains the `first` targets; with none, from zero."""
        if not np.isfinite(first).any():
            return self.run(u, np.zeros(self.states))
        late = max(0, len(first) - self.prior.memory) if self.prior.memory else 0
        y = self.run(u[late:], self.estimate(u[late:], first[late:]))
        return np.concatenate([np.nan_to_num(first[:late]), y]) if late else y

    def start_of(self, record: Record) -> Array:
        window = self.prior.memory or max(_WINDOW, 4 * self.states // self.outputs)
        return self.estimate(record.u, record.y[:window])

    def estimate(self, u: Array, first: Array) -> Array:
        """The most likely state at the first sample, by Gauss-Newton."""
        guess = np.zeros(self.states)
        if len(self.hidden) and len(first) > 4 * self.states:  # a long run has false minima
            short = max(2 * self.states, min(len(first) // 4, 20))
            guess = self._descend(u[:short], first[:short], guess)
        return self.prior.mean + self.prior.root @ self._descend(u[: len(first)], first, guess)

    def _descend(self, u: Array, y: Array, guess: Array) -> Array:
        prior = self.prior
        whitening = Whitening.of(y, prior.noise, prior.carry)

        def tried(guess: Array) -> tuple[float, Array, Array]:
            simulated, path = self.trace(u, prior.mean + prior.root @ guess)
            error = whitening(y - simulated).ravel()
            return float(error @ error + guess @ guess), error, path

        cost, error, path = tried(guess)
        for _ in range(_ROUNDS if len(self.hidden) else 1):
            H = self.slope(u, path, whitening)
            curvature = H.T @ H
            if not np.isfinite(curvature).all() or not np.isfinite(cost):
                break
            curvature[np.diag_indices(self.states)] += 1 + 1e-14 * curvature.trace()
            move, before = np.linalg.solve(curvature, H.T @ error - guess), cost
            for _ in range(_HALVINGS):
                if (trial := tried(guess + move))[0] < cost:
                    guess, (cost, error, path) = guess + move, trial
                    break
                move = move / 2
            if cost > 0.99 * before:
                break
        return guess

    def slope(self, u: Array, path: Array, whitening: Whitening) -> Array:
        """The whitened dy/d(guess), shaped (time * outputs, states)."""
        if len(self.hidden):
            self._by_state.restart()
            return self._by_state.along(u, path, whitening)[:, : self.states]
        rows = self.observability(len(u)) @ self.prior.root
        rows[1:] -= whitening.carry[1:, :, None] * rows[:-1]
        return (whitening.gain[..., None] * rows).reshape(-1, self.states)

    def observability(self, length: int) -> Array:
        """C, CA, CA², ... of the linear part, shaped (length, outputs, states)."""
        rows, power = self.output[self.states :, : self.states], self.A
        while len(rows) < length * self.outputs:
            rows, power = np.concatenate([rows, rows @ power]), power @ power
        return rows[: length * self.outputs].reshape(length, self.outputs, self.states)


def calibrated(model: Model, records: list[Record], starts: list[Array] | None = None) -> Model:
    """The model with the prior, and the reach of its units, that its runs on these records show."""
    starts = [model.start_of(record) for record in records] if starts is None else starts
    runs = [model.trace(record.u, x) for record, x in zip(records, starts, strict=True)]
    path = np.concatenate([path for _, path in runs])
    error = np.concatenate([r.y - y for r, (y, _) in zip(records, runs, strict=True)])
    if not np.isfinite(path).all():
        return model
    mean = path.mean(0)
    covariance = (path - mean).T @ (path - mean) / len(path)
    floor = 1e-6 * covariance.diagonal() + 1e-12 * (1 + covariance.trace())
    root = 2 * np.linalg.cholesky(covariance + np.diag(floor + (not is_driven(records))))
    inside = np.ones(len(error) - 1, bool)
    inside[np.cumsum([record.length for record in records])[:-1] - 1] = False
    variance = mean_square(error) + _LEAST_NOISE**2
    change = mean_square(np.diff(error, axis=0)[inside]) + _LEAST_NOISE**2
    carry = np.clip(1 - change / (2 * variance), 0, 1 - 1e-9)
    prior = Prior(mean, root, 2 * np.sqrt(variance), carry)
    u = np.concatenate([record.u for record in records])
    drive = np.column_stack([path, u, np.ones(len(u))]) @ model.hidden.T
    return replace(model, prior=prior, reach=2 * np.abs(drive).max(0))


def afresh(model: Model, records: list[Record], starts: list[Array]) -> Model:
    """Calibrated from poor starts, whose lasting error must not be taken for the model's own."""
    prior = calibrated(model, records, starts).prior
    white = prior._replace(noise=prior.noise * np.sqrt(1 - prior.carry), carry=0 * prior.carry)
    return calibrated(replace(model, prior=white), records)


def trusting(model: Model, factor: float) -> Model:
    """The model with its error taken as white, and as `factor` times as large."""
    prior = model.prior._replace(noise=factor * model.prior.noise, carry=0 * model.prior.carry)
    return replace(model, prior=prior)


def tuned(model: Model, records: list[Record]) -> Model:
    """A calibrated model, with the trust in its first targets that runs best on these records.

    Too little leaves a slow state unknown, and too much lets noise excite a lightly damped one.
    """
    length = min(max(200, total(records) // 8), 2000)
    stretches = evenly(pieces(records, length), 8) if is_driven(records) else records[:8]

    def error(model: Model) -> float:
        windows = [min(_WINDOW, record.length // 2) for record in stretches]
        misses = [
            (y - model.simulate(u, y[:w]))[w:] for (u, y), w in zip(stretches, windows, strict=True)
        ]
        return float(np.sqrt(mean_square(np.concatenate(misses))).sum())

    return min([*(trusting(model, factor) for factor in (1, 0.2, 4)), model], key=error)


def mean_square(error: Array) -> Array:
    """Of each column, gaps left out."""
    known = ~np.isnan(error)
    return np.square(np.where(known, error, 0.0)).sum(0) / np.maximum(known.sum(0), 1)


def at_rest(model: Model) -> Array:
    """A with the units' share, at the mean state and input."""
    if not len(model.hidden):
        return model.A
    u, step = np.zeros((2, model.direct - model.states - 1)), 1e-5 * np.eye(model.states)
    up, down = ([model.trace(u, x)[1][1] for x in model.prior.mean + s] for s in (step, -step))
    return np.subtract(up, down).T / 2e-5


def stabilised(model: Model) -> Model:
    """A linear or modal model, with its poles outside the unit circle mirrored to the inside.

    A mode that the input hardly excites can cross it without showing in the error.
    """
    if len(model.hidden) and not model.is_modal:
        return model
    poles, modes = np.linalg.eig(before := at_rest(model))
    if np.abs(poles).max() <= 1 + 1e-9:
        return model
    shift = poles / np.maximum(np.abs(poles), 1) ** 2 - poles
    A = before + ((modes * shift) @ np.linalg.pinv(modes)).real
    A /= max(1.0, np.abs(np.linalg.eigvals(A)).max())  # repeated poles make the mirror inexact
    output = model.output.copy()
    output[: model.states, : model.states] += A - before
    return replace(model, output=output)
