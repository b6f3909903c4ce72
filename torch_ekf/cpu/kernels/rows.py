"""Twins of `filter.costs.measure`, `filter.rows` and `filter.moments`."""

import math

from ...filter.moments import MASS, MEAN, POWER, RECENT, SEEN, VARIANCE
from ..blas import Reals, add_scaled, dot, set_scaled
from ..jit import helper, routine
from . import work as at
from .work import Work


@routine
def apply_cost(work: Work, _: int) -> None:
    """Turn predictions and targets into the rows of a cost that is not squared, and sum it."""
    job, tables, J = work.job[0], work.tables, work.J
    outputs = tables.shape[2]
    softmax = job.cost == at.CROSS_ENTROPY and outputs > 1
    for b in range(job.samples):
        z, y, weight = tables[at.PREDICTION, b], tables[at.RAW_TARGET, b], tables[at.RAW_WEIGHT, b]
        slopes, whole, normaliser = J[b * outputs : (b + 1) * outputs], True, 0.0
        if softmax:
            normaliser = _centre(z, slopes)
            for o in range(outputs):
                whole &= math.isfinite(z[o] - y[o])
        for o in range(outputs):
            if job.cost == at.ENTROPIC:
                if 1 + 1e-6 < abs(z[o]) < math.inf:
                    job.stage = at.OUT_OF_RANGE
                agreement = 1 + y[o] * z[o]
                agreement = 2e-7 if agreement < 2e-7 else 2.0 if agreement > 2 else agreement
                cost = -2 * math.log(agreement / 2)
                error = math.sqrt(cost)
                factor = y[o] / (max(error, 1e-6) * agreement)
            else:
                if softmax:
                    p = curvature = math.exp(z[o] - normaliser)
                    cost = outputs * y[o] * (normaliser - z[o])
                else:
                    p = 1 / (1 + math.exp(-z[o]))
                    curvature = p / (1 + math.exp(z[o]))
                    cost = max(z[o], 0.0) - z[o] * y[o] + math.log1p(math.exp(-abs(z[o])))
                factor = math.sqrt(max(curvature, 1e-12))
                error = (y[o] - p) / factor
            if whole and math.isfinite(z[o] - y[o]) and weight[o] > 0:
                job.cost_sum += weight[o] * cost
                job.cost_weight += weight[o]
            tables[at.RAW_ERROR, b, o], y[o] = error + 0 * z[o], 0.0
            for j in range(J.shape[1]):
                slopes[o, j] *= factor


@helper
def _centre(z: Reals, slopes: Reals) -> float:
    """Take from each row the rows' mean under softmax(z). Returns log Σ exp(z)."""
    top, total = -math.inf, 0.0
    for value in z:
        top = max(top, value)
    for value in z:
        total += math.exp(value - top)
    normaliser = top + math.log(total)
    # In place: the others become their differences from the first, whose own value cancels.
    for o in range(1, len(z)):
        add_scaled(slopes[o], -1.0, slopes[0])
    for j in range(slopes.shape[1]):
        slopes[0, j] = 0.0
    for o in range(1, len(z)):
        add_scaled(slopes[0], -math.exp(z[o] - normaliser), slopes[o])
    for o in range(1, len(z)):
        add_scaled(slopes[o], 1.0, slopes[0])
    return normaliser


@helper
def screen(work: Work) -> None:
    """Fill the screened tables, and H with the rows that are used."""
    job, tables, J, H = work.job[0], work.tables, work.J, work.H
    outputs = tables.shape[2]
    good = used = bad = 0
    squares = total = 0.0
    for b in range(job.samples):
        for o in range(outputs):
            e, y, w = (
                tables[at.RAW_ERROR, b, o],
                tables[at.RAW_TARGET, b, o],
                tables[at.RAW_WEIGHT, b, o],
            )
            row, scale = J[b * outputs + o], 0.0
            if w > 0 and (e * e + dot(row, row)) * max(w, 1.0) < job.huge:
                good, squares, total = good + 1, squares + w * e * e, total + w
                if e * e >= job.gate:
                    scale = math.sqrt(w)
                    set_scaled(H[used], scale, row)
                    work.places[used], work.by_row[at.INNOVATION, used] = b * outputs + o, scale * e
                    used += 1
            else:
                bad += w != 0
                e = y = w = 0.0
            tables[at.ERROR, b, o], tables[at.TARGET, b, o] = e, y
            tables[at.WEIGHT, b, o], tables[at.SCALE, b, o] = w, scale
    job.good, job.used, job.bad, job.rows, job.squares, job.weight = (
        good,
        used,
        bad,
        used,
        squares,
        total,
    )


@helper
def track(moments: Reals, error: Reals, target: Reals, weight: Reals, decay: float) -> float:
    """Advance the moments in place, by (samples, outputs) tables. Returns the relative error."""
    (samples, outputs), relative, known = error.shape, 0.0, 0
    for o in range(outputs):
        keep, total, squares, moment, spread = 1.0, 0.0, 0.0, 0.0, 0.0
        for b in range(samples):
            w, e = weight[b, o], error[b, o]
            keep *= decay if w > 0 else 1.0
            total, squares, moment = (
                total + w,
                squares + w * e * e,
                moment + w * target[b, o],
            )
        power, mean, variance = moments[POWER, o], moments[MEAN, o], moments[VARIANCE, o]
        if total > 0:
            mass, seen = keep * moments[MASS, o] + (1 - keep), moments[SEEN, o] + total
            power += (1 - keep) / mass * (squares / total - power)
            kept = min(keep, (1 - total / seen) ** 8.0)
            moments[RECENT, o] = kept * moments[RECENT, o] + (1 - kept) * squares / total
            shift = (moment - total * mean) / seen
            mean += shift
            for b in range(samples):
                deviation = target[b, o] - mean
                spread += weight[b, o] * deviation * deviation
            variance = (1 - total / seen) * (variance + shift * shift) + spread / seen
            moments[POWER, o], moments[MASS, o], moments[SEEN, o] = power, mass, seen
            moments[MEAN, o], moments[VARIANCE, o] = mean, variance
        if moments[SEEN, o] > 0:
            known += 1
            relative += min(1.0, power / (variance if variance > 1e-12 * mean * mean else 1.0))
    return relative / max(known, 1)
