"""R and Q as functions of what `filters.Kalman` has seen. Running means are explicit sums."""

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
