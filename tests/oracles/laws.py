"""R and Q as functions of what `filters.Kalman` has seen. Running means are explicit sums."""

from types import SimpleNamespace

import numpy as np


def annealed(start, end, steps, mode):
    curve = (np.linspace if mode == "linear" else np.geomspace)(start, end, steps + 1)
    return lambda seen: curve[min(seen.k, steps)]


def running_error(decay):
    """For each output, the weighted mean of e² over the batches, each faded by later samples."""
    squares, counts = [], []

    def law(seen):
        squares.append(np.average(seen.error**2, 0, seen.weight))
        counts.append((seen.weight > 0).sum(0))
        later = np.sum(counts, 0) - np.cumsum(counts, 0)
        return np.average(squares, 0, (1 - decay ** np.array(counts)) * decay**later)

    return law


def error_scaled(scale, decay, horizon=None):
    power, targets, weights = running_error(decay), [], []

    def law(seen):
        targets.extend(seen.target)
        weights.extend(seen.weight)
        variance = np.average((targets - np.average(targets, 0, weights)) ** 2, 0, weights)
        ratio = np.minimum(power(seen) / variance, 1).mean()
        if horizon:
            ratio = 30 * np.sqrt(ratio) * max(1 - seen.k / horizon, 0) ** 8
        return scale * len(seen.error) * ratio

    return law


def recent_error():
    """As `running_error`, but a batch fades the earlier ones at least as the weight seen^-8."""
    squares, kept, totals = [], [], []

    def law(seen):
        squares.append(np.average(seen.error**2, 0, seen.weight))
        totals.append(seen.weight.sum(0))
        older = 1 - totals[-1] / np.sum(totals, 0)
        kept.append(np.minimum(0.998 ** (seen.weight > 0).sum(0), older**8))
        shares = [(1 - k) * np.prod(kept[i + 1 :], 0) for i, k in enumerate(kept)]
        return sum(share * square for share, square in zip(shares, squares, strict=True))

    return law


def label_noise():
    """The default R of the classification costs. `law.level` is R before any sample's damping."""
    mean_miss, totals = recent_error(), []

    def law(seen):
        odds = (seen.error**2).sum(1, keepdims=True)
        weight = seen.weight.mean(1, keepdims=True)
        totals.append(weight.sum())
        miss = mean_miss(SimpleNamespace(error=np.sqrt(odds / (1 + odds)), weight=weight))
        law.level = np.clip(np.maximum((miss / 0.2) ** 2, np.sum(totals) / 5000), 0.03, 1)
        reach = seen.error**2 * np.diag(seen.H @ seen.prior @ seen.H.T).reshape(seen.error.shape)
        damped = reach.sum(1, keepdims=True) / 4
        law.damped += (damped > law.level).sum()
        return np.maximum(law.level, damped)

    law.damped = 0
    return law


def _evidence(memory):
    """The errors along what the earlier steps predict, in deviations and per sample."""
    steps, ends = [], [0]

    def law(seen, variance):
        ages = ends[-1] - np.array(ends[1:])
        trend = np.exp(-ages / memory) @ np.reshape(steps, (-1, len(seen.delta)))
        steps.append(seen.delta)
        ends.append(ends[-1] + np.sqrt(len(seen.error)))
        if len(steps) == 1:
            return 0.0
        foreseen = (seen.H @ trend).reshape(seen.error.shape) * np.sqrt(seen.weight)
        deviation = np.sqrt(len(seen.error) * (foreseen**2 / variance).sum())
        return np.clip((seen.error * foreseen / variance).sum() / deviation, -10, 10)

    return law


def drift(start, ceiling=np.inf, horizon=None):
    """The default Q of the squared cost, under the default R and with no row masked."""
    evidence, recent, rows = _evidence(40), recent_error(), []

    def law(seen):
        samples, r = len(seen.error), recent(seen)
        z, law.r = evidence(seen, law.r + 1e-9 * r), r
        rate = 0.025 * max(1, np.sqrt(1e-4 / law.share))
        law.share = np.clip(law.share * np.exp(rate * np.sqrt(samples) * (z - 0.015)), 1e-7, 1)
        law.alarm = np.clip(law.alarm + 0.4 * np.sqrt(samples) * (z - 0.5), 0, 10)
        share = min(law.share * np.exp(law.alarm + 2.5 * np.clip(z, 0, abs(law.z))), 1)
        law.z = z
        rows.extend((seen.H**2).sum(1).reshape(seen.error.shape))
        left = 1 - seen.k / horizon if horizon else 1
        law.values.append(min(samples * share / np.mean(rows / r) * left, ceiling))
        return law.values[-1]

    law.share, law.alarm, law.z, law.r = start, 0.0, 0.0, 0.0
    law.values = []
    return law


def label_drift(noise):
    """The default Q of the classification costs, beside the law `noise` from `label_noise`."""
    evidence = _evidence(25)

    def law(seen):
        samples = len(seen.error)
        growth = np.exp(0.05 * np.sqrt(samples) * (evidence(seen, noise.level) - 0.12))
        law.q = np.clip(law.q * growth, 1e-8, 1e-3)
        return samples * law.q

    law.q = 1e-8
    return law


def lyapunov(base, printed=False):
    """Wang & Huang, equation 12. `law.fired` lists the steps that met its condition."""

    def law(seen):
        h, m, squares = np.trace(seen.H @ seen.prior @ seen.H.T), len(seen.e), seen.e @ seen.e
        r = base(seen) if callable(base) else base
        if squares <= 192 * h:
            return r
        law.fired.append(seen.k)
        value = (3 * h / m + squares / (64 * m)) / 2
        return value if printed else np.maximum(r, value)

    law.fired = []
    return law


def robust(base, c):
    return lambda seen: base * (1 + (seen.error**2).sum(1, keepdims=True) / c**2)


def max_likelihood(q0, window, floor, cap):
    """Wang & Huang, equation 44, on the diagonal and clamped."""
    steps, posteriors = [], []

    def law(seen):
        steps.append(np.outer(seen.delta, seen.delta))
        posteriors.append(seen.posterior)
        if len(steps) <= window:
            return q0
        Q = (sum(steps[-window:]) + posteriors[-1] - posteriors[-1 - window]) / window
        return np.clip(np.diag(Q), floor, cap)

    return law


def fuzzy(r1, g1):
    """The five rules, from the exact norm. `law.shares` collects the rules that were used."""

    def law(seen):
        norm = np.linalg.norm(seen.prior, 2) / g1 - 1e-13  # P starts exactly on a threshold
        rules = [(0.25, 1.0), (0.5, 0.75), (0.75, 0.5), (1.0, 0.25), (np.inf, 0.0)]
        share = next(share for limit, share in rules if norm <= limit)
        law.shares.add(share)
        return share * r1

    law.shares = set()
    return law
