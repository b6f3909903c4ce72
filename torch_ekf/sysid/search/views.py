"""Other ways to look at a record, in which a filter learns a hard plant easily.

A plant that is sampled far faster than it moves is learned at a lower rate, and an integrator
from the changes of its output. `View.lifted` turns the result into a model of the record itself.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .model import Model, calibrated, mean_square
from .records import Array, Record, sample, total

_LEAST_SAMPLES = 200


class View(NamedTuple):
    """Means over `stride` samples. Where `rates` is not 0, the output's change in that unit."""

    stride: int
    rates: tuple[float, ...]

    @property
    def integrates(self) -> bool:
        return any(self.rates)

    @property
    def is_plain(self) -> bool:
        return self.stride == 1 and not self.integrates

    def of(self, records: list[Record]) -> list[Record]:
        if self.is_plain:
            return records
        return [self._of(record) for record in records if record.length > 4 * self.stride]

    def _of(self, record: Record) -> Record:
        count, rates = (record.length - 1) // self.stride, np.array(self.rates)
        end = count * self.stride
        u = record.u[:end].reshape(count, self.stride, -1).mean(1)
        blocks = record.y[:end].reshape(count, self.stride, -1)
        with np.errstate(invalid="ignore"):
            level = np.nansum(blocks, 1) / np.isfinite(blocks).sum(1)
        change = np.diff(record.y[: end + 1 : self.stride], axis=0) / self.stride
        return Record(u, np.where(rates > 0, change / np.where(rates > 0, rates, 1), level))

    def lifted(self, model: Model, records: list[Record]) -> Model:
        """Nearly the same dynamics, at the full rate and with the integrators put back."""
        if self.is_plain:
            return model
        n, output, free, prior = model.states, model.output.copy(), model.free, model.prior
        if self.stride > 1:
            share = self._share(model, self.of(sample(records, 2000 * self.stride)))
            output[:n] = np.eye(n, output.shape[1]) + share @ (
                output[:n] - np.eye(n, output.shape[1])
            )
        summed = np.flatnonzero(self.rates)
        places, new = [n] * len(summed), n + np.arange(len(summed))
        output = np.insert(np.insert(output, places, 0, 0), places, 0, 1)
        free = np.insert(np.insert(free, places, False, 0), places, False, 1)
        for state, i in zip(new, summed, strict=True):
            row = n + len(summed) + i
            output[state], free[state] = self.rates[i] * output[row], free[row]
            output[row], free[row] = 0, False
            output[[state, row], state] = 1
        prior = prior._replace(
            mean=np.append(prior.mean, np.zeros(len(summed))),
            root=linalg.block_diag(prior.root, 3 * np.eye(len(summed))),
        )
        hidden = np.insert(model.hidden, places, 0, 1)
        lifted = replace(model, hidden=hidden, output=output, free=free, prior=prior)
        return calibrated(lifted, sample(records, 8000, 100 * self.stride))

    def _share(self, model: Model, records: list[Record]) -> Array:
        """The part of a long step's change that one short step makes; exact for a linear model."""
        runs = [(r.u, model.trace(r.u, model.start_of(r))[1]) for r in records]
        before = np.concatenate([np.column_stack([x, u, np.ones(len(u))])[:-1] for u, x in runs])
        after = np.concatenate([x[1:] for _, x in runs])
        A = np.linalg.lstsq(before, after, rcond=1e-6)[0][: model.states].T
        poles, modes = np.linalg.eig(A)
        roots = np.where(poles.real > 0.05, poles, 0.05).astype(complex) ** (1 / self.stride)
        shares = 1 / (roots[:, None] ** np.arange(self.stride)).sum(1)
        return ((modes * shares) @ np.linalg.pinv(modes)).real


def is_rising(linear: Model, records: list[Record]) -> NDArray[np.bool_]:
    """For each output, whether its step response is far from settled. An integrator's doubles."""
    horizon = max(10, min(max(record.length for record in records) // 8, 4000))
    n = linear.states
    steps = np.cumsum(linear.observability(horizon) @ linear.output[:n, n : linear.direct - 1], 0)
    size = np.abs(steps).max(2)
    return size[-1] > 1.3 * size[: horizon // 2].max(0)


def suggested(models: list[Model], records: list[Record]) -> list[View]:
    """The views worth a try besides the plain one, by what some linear models show, best first."""
    linear, rising = models[0], np.any([is_rising(model, records) for model in models], 0)
    probe = sample(records, 30_000, 10_000)
    runs = [linear.run(record.u, linear.start_of(record)) for record in probe]
    changes = [np.diff(y, axis=0) for y in runs]
    rates = np.sqrt(np.square(np.concatenate(changes)).mean(0)) * rising
    most = max(1, min(total(records) // _LEAST_SAMPLES, max(r.length for r in records) // 50))
    views, slow = [], _stride(runs, most, 0.9)
    if rates.any():
        mixed = [np.where(rising, change, y[1:]) for y, change in zip(runs, changes, strict=True)]
        curvature = np.concatenate([np.diff(record.y, 2, axis=0) for record in probe])
        jitter = np.sqrt(mean_square(curvature) / 3)[rising] / rates[rising]  # noise on a change
        stride = max(_stride(mixed, most, 0.98), slow // 8, int(min(5 * jitter.max(), most)))
        views.append(View(stride, tuple(rates.tolist())))
    if slow >= 3:
        views.append(View(slow, (0.0,) * linear.outputs))
    return views


def _stride(runs: list[Array], most: int, correlation: float) -> int:
    """The longest lag at which every output is still that well correlated with itself."""
    allowed, stride = 2 * (1 - correlation) * np.concatenate(runs).var(0), 1
    while (lag := max(stride + 1, round(1.3 * stride))) <= most:
        changes = np.concatenate([y[lag:] - y[:-lag] for y in runs])
        if not len(changes) or (np.square(changes).mean(0) > allowed).any():
            break
        stride = lag
    return stride
