"""From a high-order linear model to a small one, and from that to a start for a nonlinear one."""

from dataclasses import replace

import numpy as np
from scipy import linalg, signal

from .model import Model, calibrated, mean_square, stabilised
from .records import HORIZON, Array, Record, sample

_HORIZONS = (8, 64, 1024)
_SHARP, _DAMPING = 4.0, 0.04
# A is kept in blocks, so that its weights grow as the order does: above the first order if its
# modes are distinct, and above the second if that is possible at all.
_FEW_STATES, _DENSE_STATES = 5, 10


def _paths(model: Model, records: list[Record]) -> list[Array]:
    return [model.trace(record.u, model.start_of(record))[1] for record in records]


class Reduction:
    """Balanced truncation of a linear model, with the Gramian of the states that real inputs reach.

    The kept states are regressed on their own past, so what the others did is not simply lost.
    Over a long horizon any slow mode comes first, however faint, so short ones are tried too.
    """

    def __init__(self, model: Model, records: list[Record]) -> None:
        self.records = sample(records, 8000, 2000)
        runs = [model.trace(record.u, model.start_of(record)) for record in self.records]
        centre = np.concatenate([path for _, path in runs]).mean(0)
        self.runs = [(y, path - centre) for y, path in runs]
        variances, axes = np.linalg.eigh(sum(path.T @ path for _, path in self.runs))
        reached = axes * np.sqrt(np.maximum(variances, 0))
        self.bases = []
        for horizon in _HORIZONS:
            seen = model.observability(horizon).reshape(-1, model.states)
            self.bases.append(np.linalg.svd(seen @ reached, full_matrices=False)[0].T @ seen)

    def to(self, states: int) -> tuple[float, Model]:
        """The reduced model that fits the records best, after its squared error."""
        found = [self._regressed(basis[:states]) for basis in self.bases if len(basis) >= states]
        error, model, starts = min(found, key=lambda entry: entry[0])
        model = calibrated(model, self.records, starts)
        return error, _modal(model, self.records) if states > _FEW_STATES else model

    def _regressed(self, basis: Array) -> tuple[float, Model, list[Array]]:
        paths = [path @ basis.T for _, path in self.runs]
        size = np.concatenate(paths).std(0) + 1e-150
        before, after = [], []
        for record, (y, _), x in zip(self.records, self.runs, paths, strict=True):
            x /= size
            before.append(np.column_stack([x, record.u, np.ones(len(x))])[:-1])
            after.append(np.column_stack([x[1:], y[:-1]]))
        output = np.linalg.lstsq(np.concatenate(before), np.concatenate(after), rcond=1e-9)[0].T
        model, starts = stabilised(Model.of(output, len(basis))), [x[0] for x in paths]
        misses = [r.y - model.run(r.u, x) for r, x in zip(self.records, starts, strict=True)]
        return float(mean_square(np.concatenate(misses)).sum()), model, starts


def _modal(model: Model, records: list[Record]) -> Model:
    """The same model with A in 2 x 2 blocks, the rest of which is fixed at zero."""
    n = model.states
    poles, modes = np.linalg.eig(model.A)
    pairs = [
        part
        for i in np.flatnonzero(poles.imag > 0)
        for part in (modes[:, i].real, modes[:, i].imag)
    ]
    T = np.column_stack([*pairs, *modes[:, poles.imag == 0].real.T])
    if np.linalg.cond(T / np.linalg.norm(T, axis=0)) > (1e9 if n > _DENSE_STATES else 100):
        return model
    paths = _paths(model, records)
    T *= np.linalg.solve(T, np.concatenate(paths).T).std(1) + 1e-9
    output = model.output.copy()
    output[:, :n] = output[:, :n] @ T
    output[:n] = np.linalg.solve(T, output[:n])
    free = model.free.copy()
    free[:n, :n] = np.arange(n)[:, None] // 2 == np.arange(n) // 2
    starts = [np.linalg.solve(T, path[0]) for path in paths]
    return calibrated(replace(model, output=output * free, free=free), records, starts)


def anchored(model: Model) -> Model:
    """A linear model with no input, made to settle at the mean with the least change to a forecast.

    Beside a slow pole, a bias too small for the data to show can put that level anywhere.
    """
    n, p = model.states, model.outputs
    seen, direct = model.observability(HORIZON), np.tile(np.eye(p), (HORIZON, 1))
    by_bias = np.column_stack([(seen.cumsum(0) - seen).reshape(-1, n), direct])
    settling = np.linalg.solve((1 + 1e-9) * np.eye(n) - model.A.T, seen[0].T).T
    level, output = np.column_stack([settling, np.eye(p)]), model.output.copy()
    cheapest = np.linalg.pinv(by_bias, 1e-6)
    output[:, -1] -= cheapest @ np.linalg.pinv(level @ cheapest) @ level @ output[:, -1]
    return replace(model, output=output)


def missed_resonance(
    model: Model, records: list[Record], draws: np.random.Generator
) -> complex | None:
    """A pole at a peak of the error's spectrum, if that is a sharp one."""
    records = sample(records, 16_000, 2000)
    error = np.concatenate([r.y - model.run(r.u, model.start_of(r)) for r in records])
    length = min(1024, len(error) // 8)
    frequencies, power = signal.welch(np.nan_to_num(error), nperseg=length, axis=0)
    power = power.sum(1)
    peak = int((power * draws.uniform(0.5, 1, len(power))).argmax())
    if not 4 <= peak < len(power) - 1 or not power[peak] > _SHARP * np.median(power[: 2 * peak]):
        return None
    angle = 2 * np.pi * frequencies[peak]
    return complex(np.exp(angle * (1j - _DAMPING)))


def with_mode(
    model: Model, records: list[Record], pole: complex, draws: np.random.Generator
) -> Model:
    """The same outputs, from a model with one more oscillator. The inputs drive it."""
    n, places = model.states, [model.states] * 2
    output = np.insert(np.insert(model.output, places, 0, 0), places, 0, 1)
    free = np.insert(np.insert(model.free, places, True, 0), places, False, 1)
    free[n : n + 2, :n], free[n:, n : n + 2] = False, True
    output[n : n + 2, n : n + 2] = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    inputs = slice(n + 2, model.direct + 1)
    output[n : n + 2, inputs] = (
        np.sqrt(1 - abs(pole) ** 2) * draws.normal(size=(2, model.direct - n - 1)) / 3
    )
    prior = model.prior._replace(
        mean=np.append(model.prior.mean, np.zeros(2)),
        root=linalg.block_diag(model.prior.root, np.eye(2)),
    )
    larger = Model(
        np.insert(model.hidden, places, 0, 1), output, model.unit, model.reach, free, prior
    )
    records = sample(records, 4000, 1000)
    return calibrated(larger, records, [np.append(model.start_of(r), [0, 0]) for r in records])


def grown(
    model: Model,
    records: list[Record],
    states: int,
    units: int,
    unit: str,
    draws: np.random.Generator,
) -> Model:
    """The same outputs, from a model with so many more states and units, as yet unread."""
    records = sample(records, 4000, 1000)
    n, paths, present = model.states, _paths(model, records), model.read
    path = np.concatenate(paths)
    pace = np.median(np.diff(path, axis=0).std(0) / (path.std(0) + 1e-9)).clip(0.01, 0.7)
    places = [n] * states
    output = np.insert(np.insert(model.output, places, 0, 0), places, 0, 1)
    free = np.insert(np.insert(model.free, places, True, 0), places, True, 1)
    read = np.insert(model.free[:, : model.direct].any(0), places, True)
    free[:, : len(read)] &= read
    for i in range(n, n + states):  # a lag of a random mix of the others
        rate = pace * draws.uniform(0.3, 1)
        output[i, :n] = 1.5 * rate * draws.normal(size=n) / (np.sqrt(n) * path.std(0) + 1e-9)
        output[i, :n] *= read[:n]
        output[i, i] = 1 - rate
    prior = model.prior._replace(
        mean=np.append(model.prior.mean, np.zeros(states)),
        root=linalg.block_diag(model.prior.root, np.eye(states)),
    )
    model = Model(np.insert(model.hidden, places, 0, 1), output, unit, model.reach, free, prior)
    starts = [np.append(path[0], np.zeros(states)) for path in paths]
    runs = [model.trace(record.u, x) for record, x in zip(records, starts, strict=True)]
    z = np.concatenate([np.column_stack([x, r.u]) for r, (_, x) in zip(records, runs, strict=True)])
    hidden = draws.normal(size=(units, z.shape[1])) / np.where(z.std(0) > 1e-9, z.std(0), np.inf)
    # What an output shows, now or over the next step, is the likeliest cause of a nonlinearity.
    now = model.output[model.states :, : z.shape[1]]
    soon = now[:, : model.states] @ model.output[: model.states, : z.shape[1]]
    likely = np.vstack([now, soon, now + soon, np.eye(z.shape[1])[model.states :]])
    likely = likely[: 0 if len(model.hidden) else units if unit == "cubic" else units // 2]
    hidden[: len(likely)] = likely + 0.02 * hidden[: len(likely)]
    hidden *= np.insert(present, places, True)[:-1]
    drive = z @ hidden.T
    gain = (0.4 if unit == "cubic" else 1.0) / (drive.std(0) + 1e-9)
    bias = draws.uniform(-1, 1, units) * (0.3 if unit == "cubic" else 1.0) - gain * drive.mean(0)
    model = replace(
        model,
        hidden=np.vstack([model.hidden, np.column_stack([gain[:, None] * hidden, bias])]),
        output=np.column_stack([output, np.zeros((len(output), units))]),
        free=np.column_stack([free, np.ones((len(output), units), bool)]),
        reach=np.append(model.reach, np.ones(units)),
    )
    return calibrated(model, records, starts)
