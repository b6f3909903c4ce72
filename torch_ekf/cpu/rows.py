"""Twins of `rows.screen` and `schedules.moments.track`."""

import math

from numba import int64

from .._tensors import Array
from .algebra import dot
from .counted import kernel


@kernel
def screen(
    error: Array, H: Array, target: Array, weight: Array, gate: float, huge: float, out: Array
) -> tuple[int, int, int, float, float]:
    """Scale H in place, and fill `out` with error, target, weight, scale and innovation."""
    samples, outputs = error.shape
    n, h = H.shape[1], H.ravel()
    used = gated = skipped = 0
    squares = total = 0.0
    for b in range(samples):
        for o in range(outputs):
            row = int64(b * outputs + o)
            e, y = error[b, o], target[b, o]
            w = weight[b, o] if len(weight) else 1.0
            scale = 0.0
            if w > 0 and (e * e + dot(h, row * n, h, row * n, n)) * max(w, 1.0) < huge:
                squares, total = squares + w * e * e, total + w
                if e * e >= gate:
                    used, scale = used + 1, math.sqrt(w)
                else:
                    gated += 1
            else:
                skipped += w != 0
                e = y = w = 0.0
            if scale != 1:
                for j in range(n):
                    H[row, j] = H[row, j] * scale if scale else 0
            out[0, b, o], out[1, b, o], out[2, b, o] = e, y, w
            out[3, b, o], out[4, b, o] = scale, scale * e
    return used, gated, skipped, squares, total


@kernel
def track(
    memory: Array, error: Array, target: Array, weight: Array, decay: float, out: Array
) -> float:
    samples, outputs = error.shape
    relative, known = 0.0, 0
    for o in range(outputs):
        power, mass, seen = memory[0, o], memory[1, o], memory[2, o]
        mean, variance, recent = memory[3, o], memory[4, o], memory[5, o]
        keep, total, squares, moment, spread = 1.0, 0.0, 0.0, 0.0, 0.0
        for b in range(samples):
            w = weight[b, o]
            keep *= decay if w > 0 else 1.0
            total += w
            squares += w * error[b, o] * error[b, o]
            moment += w * target[b, o]
        if total > 0:
            mass = keep * mass + (1 - keep)
            power += (1 - keep) / mass * (squares / total - power)
            seen += total
            share = total / seen
            kept = min(keep, (1 - share) ** 8)
            recent = kept * recent + (1 - kept) * squares / total
            shift = share * (moment / total - mean)
            mean += shift
            for b in range(samples):
                spread += weight[b, o] * (target[b, o] - mean) * (target[b, o] - mean)
            variance = (1 - share) * (variance + shift * shift) + spread / seen
        out[0, o], out[1, o], out[2, o], out[3, o], out[4, o] = power, mass, seen, mean, variance
        out[5, o] = recent
        if seen > 0:
            known += 1
            relative += min(1.0, power / (variance if variance > 1e-12 * mean * mean else 1.0))
    return relative / max(known, 1)
