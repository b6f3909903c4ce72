"""Twins of `jacobian.rtrl.propagate` (with the cell's Jacobians) and `streams.guard`."""

import math

import numpy as np
from numba import int64

from .._tensors import Array
from .algebra import add_product, add_scaled, dot
from .counted import helper, kernel
from .network import backward, forward, signals
from .weights import gather


@helper
def _absorb(
    value: Array, total: Array, joint: Array, port: int, error: float, variance: float
) -> None:
    """Condition one stream's [state, outputs] on the output at `port`, last of all on itself."""
    size, n = total.shape
    flat = total.ravel()
    for i in range(size):
        if i != port:
            gain = joint[i, port] / variance
            value[i] += gain * error
            add_scaled(flat, i * n, -gain, flat, port * n, n)
            for j in range(size):
                if j != port:
                    joint[i, j] -= gain * joint[j, port]


@helper
def _fade(
    joint: Array, noise: Array, age: int, state_noise: float, rate: float, settling: int
) -> None:
    size, factor = len(joint), 1 + (rate if 2 * age >= settling else 20 / settling)
    if age >= settling:
        share = 1e-30
        for o in range(len(noise)):
            port = size - len(noise) + o
            share = max(share, joint[port, port] / noise[o])
        factor = min(factor, 4 * (rate + math.sqrt(state_noise) + 1 / age) / share)
    for i in range(size):
        for j in range(size):
            joint[i, j] *= factor


@kernel
def rtrl_step(
    table: Array,
    layers: Array,
    settings: Array,
    reads: Array,
    yields: Array,
    u: Array,
    target: Array,
    weight: Array,
    noise: Array,
    clocks: Array,
    state_noise: float,
    rate: float,
    settling: int,
    state: Array,
    sensitivity: Array,
    spread: Array,
    new_state: Array,
    new_sensitivity: Array,
    new_spread: Array,
    prediction: Array,
    error: Array,
    H: Array,
) -> None:
    streams, states, n = sensitivity.shape
    outputs, size = target.shape[1], len(yields)
    w, width, filtering = gather(table), signals(layers), spread.shape[2] > 0
    z, slope, g, value = np.empty(width), np.empty(width), np.empty(width), np.empty(size)
    total, by_state = np.empty((size, n)), np.empty((size, states))
    half, joint = np.empty((size, states)), np.empty((size, size))
    for b in range(streams):
        for i in range(len(reads)):
            z[reads[i]] = state[b, i] if i < states else u[b, i - states]
        forward(layers, settings, w, z, slope)
        total.ravel()[:] = 0
        for c in range(size):
            value[c] = z[yields[c]]
            g[:] = 0
            g[yields[c]] = 1
            backward(layers, w, z, slope, g, total[c])
            for i in range(states):
                by_state[c, i], half[c, i] = g[reads[i]], 0
        add_product(total, 1.0, by_state, sensitivity[b])
        if filtering:
            add_product(half, 1.0, by_state, spread[b])
            for i in range(size):
                for j in range(i + 1):
                    product = dot(half[i], int64(0), by_state[j], int64(0), states)
                    joint[i, j] = joint[j, i] = product
            _fade(joint, noise, clocks[b, 0], state_noise, rate, settling)
        for o in range(outputs):
            prediction[b, o] = value[states + o]
        for o in range(outputs):
            port, scale = states + o, 1.0
            e = target[b, o] - value[port]
            if filtering and weight[b, o] > 0 and abs(e) < 1e30:
                r = noise[o] / weight[b, o]
                variance = max(joint[port, port], 0.0) + r
                scale = math.sqrt(r / variance)
                _absorb(value, total, joint, int64(port), e, max(variance, e * e / 25))
            error[b, o] = scale * e
            for j in range(n):
                H[b * outputs + o, j] = scale * total[port, j]
        drift = state_noise * noise.sum() / outputs + (clocks[b, 0] == 0)
        for i in range(states):
            new_state[b, i] = value[i]
            for j in range(n):
                new_sensitivity[b, i, j] = total[i, j]
            for j in range(spread.shape[2]):
                new_spread[b, i, j] = joint[i, j] + (drift if i == j else 0.0)


@kernel
def guard_streams(
    prediction: Array,
    weight: Array,
    limit: float,
    priming: int,
    state: Array,
    sensitivity: Array,
    spread: Array,
    clocks: Array,
    new_clocks: Array,
    new_weight: Array,
) -> int:
    """Restart, in place, the streams that blew up. Returns their number."""
    restarted = 0
    for b in range(len(state)):
        size = 0.0
        for part in (state[b], sensitivity[b].ravel(), spread[b].ravel()):
            size += dot(part, int64(0), part, int64(0), len(part))
        blown = not size < 1e36
        for o in range(prediction.shape[1]):
            blown |= not abs(prediction[b, o]) <= limit
        age, wait = clocks[b, 0], clocks[b, 1]
        for o in range(prediction.shape[1]):
            muted = wait > 0 or (blown and math.isfinite(prediction[b, o]))
            new_weight[b, o] = 0.0 if muted else weight[b, o]
        new_clocks[b, 0] = 0 if blown else age + 1
        new_clocks[b, 1] = min(priming, age // 4) if blown else max(wait - 1, 0)
        if blown:
            restarted += 1
            for part in (state[b], sensitivity[b].ravel(), spread[b].ravel()):
                part[:] = 0
    return restarted


@kernel
def correct_state(state: Array, sensitivity: Array, delta: Array) -> None:
    streams, states, n = sensitivity.shape
    flat = sensitivity.ravel()
    for b in range(streams):
        for i in range(states):
            state[b, i] += dot(flat, (b * states + i) * n, delta, int64(0), n)
