"""A `Network` forwards and backwards, one sample at a time.

`jacobian.compiled` builds the tables. z holds one sample's signals, slope the derivative of
each activation, and g the derivative of one output with respect to z.
"""

import math

import numpy as np
from numba import int64

from .._tensors import Array
from ..jacobian.network import ELU, GELU, LEAKY_RELU, SIGMOID, SILU, SOFTPLUS, TANH
from .algebra import add_scaled, dot
from .counted import helper, kernel
from .weights import gather


@helper
def _activate(kind: int, setting: float, x: float) -> tuple[float, float]:
    if kind == TANH:
        y = math.tanh(x)
        return y, 1 - y * y
    if kind == LEAKY_RELU:
        return (x, 1.0) if x > 0 else (setting * x, setting)
    if kind == ELU:
        return (x, 1.0) if x > 0 else (setting * math.expm1(x), setting * math.exp(x))
    if kind == GELU:
        below = 0.5 * (1 + math.erf(x / math.sqrt(2.0)))
        return x * below, below + x * math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    if kind == SIGMOID:
        y = 1 / (1 + math.exp(-x))
        return y, y * (1 - y)
    if kind == SILU:
        y = 1 / (1 + math.exp(-x))
        return x * y, y * (1 + x * (1 - y))
    if kind == SOFTPLUS and setting * x <= 20:
        grown = math.exp(setting * x)
        return math.log1p(grown) / setting, grown / (1 + grown)
    return x, 1.0


@helper
def signals(layers: Array) -> int:
    return layers[-1, 2] + layers[-1, 3]


@helper
def forward(layers: Array, settings: Array, w: Array, z: Array, slope: Array) -> None:
    for a in range(len(layers)):
        source, fan_in, target, units = layers[a, 0], layers[a, 1], layers[a, 2], layers[a, 3]
        weight_at, bias_at = layers[a, 4], layers[a, 5]
        for j in range(units):
            drive = dot(w, weight_at + j * fan_in, z, source, fan_in)
            if bias_at >= 0:
                drive += w[bias_at + j]
            z[target + j], slope[target + j] = _activate(layers[a, 8], settings[a], drive)


@helper
def backward(layers: Array, w: Array, z: Array, slope: Array, g: Array, row: Array) -> None:
    """Carry g back through the layers, and add the derivative by each weight to `row`."""
    for a in range(len(layers) - 1, -1, -1):
        source, fan_in, target, units = layers[a, 0], layers[a, 1], layers[a, 2], layers[a, 3]
        weight_at, weight_column, bias_column = layers[a, 4], layers[a, 6], layers[a, 7]
        for j in range(units):
            d = g[target + j] * slope[target + j]
            if d == 0:
                continue
            if weight_column >= 0:
                add_scaled(row, weight_column + j * fan_in, d, z, source, fan_in)
            if bias_column >= 0:
                row[bias_column + j] += d
            add_scaled(g, source, d, w, weight_at + j * fan_in, fan_in)


@kernel
def static_jacobian(
    table: Array, layers: Array, settings: Array, x: Array, prediction: Array, H: Array
) -> None:
    """H must hold zeros, or have no rows if only the prediction is wanted."""
    w, width, outputs = gather(table), signals(layers), prediction.shape[1]
    z, slope, g = np.empty(width), np.empty(width), np.empty(width)
    for b in range(len(x)):
        finite = True
        for i in range(x.shape[1]):
            z[i] = x[b, i]
            finite &= math.isfinite(z[i])
        forward(layers, settings, w, z, slope)
        for o in range(outputs):
            port = width - outputs + o
            prediction[b, o] = z[port] if finite else math.nan
            if len(H):
                for i in range(width):
                    g[i] = i == port
                backward(layers, w, z, slope, g, H[int64(b * outputs + o)])


@kernel
def window_jacobian(
    table: Array,
    layers: Array,
    settings: Array,
    reads: Array,
    yields: Array,
    window: Array,
    state: Array,
    second: Array,
    prediction: Array,
    H: Array,
) -> None:
    """Run a (time, streams, inputs) window from `state`; `second` gets the state one step on."""
    depth, streams, inputs = window.shape
    w, width = gather(table), signals(layers)
    states, outputs = state.shape[1], prediction.shape[1]
    z, slope = np.empty((depth, width)), np.empty((depth, width))
    g, later = np.empty(width), np.empty(states)
    for b in range(streams):
        for t in range(depth):
            for i in range(states):
                z[t, reads[i]] = z[t - 1, yields[i]] if t else state[b, i]
            for i in range(inputs):
                z[t, reads[states + i]] = window[t, b, i]
            forward(layers, settings, w, z[t], slope[t])
        for i in range(states):
            second[b, i] = z[0, yields[i]]
        for o in range(outputs):
            port = yields[states + o]
            prediction[b, o] = z[depth - 1, port]
            for t in range(depth - 1, -1, -1):
                for i in range(width):
                    g[i] = i == port and t == depth - 1
                for i in range(states if t < depth - 1 else 0):
                    g[yields[i]] = later[i]
                backward(layers, w, z[t], slope[t], g, H[b * outputs + o])
                for i in range(states):
                    later[i] = g[reads[i]]


@kernel
def simulate(
    table: Array,
    layers: Array,
    settings: Array,
    reads: Array,
    yields: Array,
    u: Array,
    state: Array,
    y: Array,
) -> None:
    """The free run of one (time, inputs) record. `state` is advanced in place."""
    w, z, slope = gather(table), np.empty(signals(layers)), np.empty(signals(layers))
    states = len(state)
    for t in range(len(u)):
        for i in range(len(reads)):
            z[reads[i]] = state[i] if i < states else u[t, i - states]
        forward(layers, settings, w, z, slope)
        for i in range(len(yields)):
            if i < states:
                state[i] = z[yields[i]]
            else:
                y[t, i - states] = z[yields[i]]
