"""The yardstick: least-squares ARX, with its order and dead time chosen by validation.

It shares no code with the package. Each choice is fitted to the first three quarters of every
record and scored by its free run on the rest. The best that stays stable is refitted to all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

Pair = tuple[np.ndarray, np.ndarray]
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 40, 60)
_DELAYS = (0, 1, 2, 3, 5, 8, 12, 20)


@numba.njit
def _free_run(theta, order, delay, u, y, start):
    for t in range(start, len(u)):
        for i in range(y.shape[1]):
            value, row = theta[0, i], 1
            for lag in range(order + 1):
                for j in range(u.shape[1]):
                    value += theta[row, i] * u[max(t - lag - delay, 0), j]
                    row += 1
                for j in range(y.shape[1] if lag else 0):
                    value += theta[row, i] * y[max(t - lag, 0), j]
                    row += 1
            y[t, i] = value


class Arx(NamedTuple):
    order: int
    delay: int
    theta: np.ndarray

    def simulate(self, u: np.ndarray, first: np.ndarray) -> np.ndarray:
        y = np.zeros((len(u), first.shape[1]))
        y[: len(first)] = first
        _free_run(self.theta, self.order, self.delay, np.ascontiguousarray(u), y, len(first))
        return y


def _fits(records: Sequence[Pair], orders: Sequence[int], delay: int) -> list[Arx]:
    """The columns are in the order of their lags, so one QR factor serves all orders."""
    (m, p), most, R = (part.shape[1] for part in records[0]), max(orders), None
    for u, y in records:
        for start in range(most + delay, len(y), 20_000):
            t = np.arange(start, min(start + 20_000, len(y)))
            lagged = [part for k in range(1, most + 1) for part in (u[t - k - delay], y[t - k])]
            rows = np.column_stack([np.ones(len(t)), u[t - delay], *lagged, y[t]])
            R = np.linalg.qr(rows if R is None else np.vstack([R, rows]), mode="r")
    widths = [1 + m + order * (m + p) for order in orders]
    thetas = [np.linalg.lstsq(R[:w, :w], R[:w, -p:], rcond=1e-12)[0] for w in widths]
    return [Arx(k, delay, np.ascontiguousarray(t)) for k, t in zip(orders, thetas, strict=True)]


def validated(records: Sequence[Pair], window: int) -> Arx:
    """`window` is the number of measured outputs that a free run may start from."""
    cuts = [3 * len(y) // 4 for _, y in records]
    train = [(u[:cut], y[:cut]) for (u, y), cut in zip(records, cuts, strict=True)]
    held = [(u[c - window :], y[c - window :]) for (u, y), c in zip(records, cuts, strict=True)]
    columns, deviation = (
        sum(part.shape[1] for part in records[0]),
        np.vstack([y for _, y in records]).std(0),
    )
    orders = [k for k in _ORDERS if k == 1 or (5 * k * columns <= sum(cuts) and 4 * k <= min(cuts))]

    def error(model: Arx) -> float:
        with np.errstate(all="ignore"):
            misses = np.vstack([(model.simulate(u, y[:window]) - y)[window:] for u, y in held])
            found = (np.sqrt(np.mean(misses**2, 0)) / deviation).mean()
        return found if np.isfinite(found) else np.inf

    models = _fits(train, orders, 0)
    for delay in _DELAYS[1:] if records[0][0].shape[1] else ():
        models += _fits(train, orders[:8], delay)
    for model in sorted(models, key=error):
        (final,) = _fits(records, [model.order], model.delay)
        if error(final) < 2 * error(model):
            break
    return final
