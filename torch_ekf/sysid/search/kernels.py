"""The free run of a `Model`, and its derivatives, in compiled code.

With `features = [x, u, 1, units]`, a time step is `[next x, y] = output @ features`, where
`units = activation(hidden @ [x, u, 1])`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...cpu.jit import helper, kernel
from ..members import STATE_LIMIT
from .records import Array

Form = tuple[Array, Array, int, Array]  # hidden, output, unit, reach
Room = tuple[
    Array, Array, Array
]  # for the features, which start as ones, the slopes and the result

_TANH, _RAMP = 0, 1  # their places in members.UNITS


@helper
def _step(
    hidden: Array, output: Array, unit: int, reach: Array, features: Array, slopes: Array, to: Array
) -> None:
    direct = hidden.shape[1]
    for k in range(len(hidden)):
        drive = 0.0
        for j in range(direct):
            drive += hidden[k, j] * features[j]
        if unit == _TANH:
            value = 1 - 2 / (1 + math.exp(2 * drive))
            slope = 1 - value * value
        elif unit == _RAMP:
            value = math.sqrt(1 + drive * drive)
            slope = drive / value
        else:
            held = min(max(drive, -reach[k]), reach[k])
            value = held * held * held
            slope = 3 * held * held if held == drive else 0.0
        features[direct + k], slopes[k] = value, slope
    for i in range(len(output)):
        value = 0.0
        for j in range(len(features)):
            value += output[i, j] * features[j]
        to[i] = value


@helper
def _combine(weights: Array, rows: Array, to: Array) -> None:
    """`to = weights @ rows`, four rows at a time, passing over the zeros of a block-diagonal A."""
    for k in range(len(to)):
        to[k] = 0.0
    whole = len(weights) // 4 * 4
    for j in range(0, whole, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if a or b or c or d:
            for k in range(len(to)):
                to[k] += (
                    a * rows[j, k] + b * rows[j + 1, k] + c * rows[j + 2, k] + d * rows[j + 3, k]
                )
    for j in range(whole, len(weights)):
        a = weights[j]
        if a:
            for k in range(len(to)):
                to[k] += a * rows[j, k]


@kernel
def run(form: Form, room: Room, u: Array, x: Array, y: Array, path: Array) -> None:
    """Write the outputs to `y`, and each state to `path` if that has rows. `x` is moved on."""
    (hidden, output, unit, reach), (features, slopes, both) = form, room
    n = len(x)
    for t in range(len(u)):
        for i in range(n):
            features[i] = x[i]
        for i in range(u.shape[1]):
            features[n + i] = u[t, i]
        if len(path):
            for i in range(n):
                path[t, i] = x[i]
        _step(hidden, output, unit, reach, features, slopes, both)
        for i in range(n):
            x[i] = min(max(both[i], -STATE_LIMIT), STATE_LIMIT)
        for i in range(y.shape[1]):
            y[t, i] = both[n + i]


@kernel
def sensitivities(
    form: Form,
    room: Room,
    columns: NDArray[np.int64],
    u: Array,
    path: Array,
    D: Array,
    J: Array,
    A: Array,
    moved: Array,
) -> None:
    """Along a `path` of states, move `D` = dx/dw on, and write `J` = dy/dw, (time, outputs, w).

    `columns` gives the place in w of each entry of `hidden`, then of `output`; -1 if it is fixed.
    `A` and `moved` are room for the derivatives of `[next x, y]` by x and by w.
    """
    (hidden, output, unit, reach), (features, slopes, both) = form, room
    n, direct, width = len(D), hidden.shape[1], output.shape[1]
    for t in range(len(u)):
        for i in range(n):
            features[i] = path[t, i]
        for i in range(u.shape[1]):
            features[n + i] = u[t, i]
        _step(hidden, output, unit, reach, features, slopes, both)
        for i in range(len(output)):
            for j in range(n):
                A[i, j] = output[i, j]
            for k in range(len(hidden)):
                gain = output[i, direct + k] * slopes[k]
                for j in range(n):
                    A[i, j] += gain * hidden[k, j]
        for i in range(len(output)):
            row = moved[i]
            _combine(A[i], D, row)
            for k in range(len(hidden)):
                gain, first = output[i, direct + k] * slopes[k], k * direct
                for j in range(direct):
                    if columns[first + j] >= 0:
                        row[columns[first + j]] += gain * features[j]
            first = hidden.size + i * width
            for j in range(width):
                if columns[first + j] >= 0:
                    row[columns[first + j]] += features[j]
        for i in range(len(output)):
            to = D[i] if i < n else J[t, i - n]
            for j in range(len(to)):
                to[j] = moved[i, j]
