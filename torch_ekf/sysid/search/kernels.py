"""The free run of a `Model`, and its derivatives, in compiled code.

With `features = [x, u, 1, units]`, a time step is `[next x, y] = output @ features`, where
`units = activation(hidden @ [x, u, 1])`.

A weight acts on `[next x, y]` through a fixed column, times one slope and one feature. So the
derivatives by all the weights follow `D <- A D + columns * signals`, for any set of them.
"""

import numpy as np
from numpy.typing import NDArray

from ...cpu.arrays import aligned_zeros
from ...cpu.jit import helper, kernel
from ...cpu.tape.functions import of_packs
from ...cpu.tape.packs import (
    FITS_A_REGISTER,
    LANES,
    Pack,
    Pointer,
    add_into,
    copy,
    load,
    load_some,
    root,
    shift,
    spread,
    start,
    store,
    store_some,
    where,
)
from ...jacobian.tape.program import Op
from ..members import STATE_LIMIT
from .records import Array

Places = NDArray[np.int64]
# hidden and output, both transposed and padded to whole packs; the unit; its reach, padded too
Form = tuple[Array, Array, int, Array]
Room = tuple[Array, Array, Array]  # for the features, the slopes and the result
Quad = tuple[Pack, Pack, Pack, Pack]

TILE = 4 * LANES  # the derivatives that move through time together, in registers
BLOCK = 64  # the time steps whose A stays in the cache while every tile passes
_TANH, _RAMP = 0, 1  # their places in members.UNITS
_TINY = 1e-60  # what decays below this is dropped: denormal numbers are slow


def rounded_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def packed(array: Array) -> Array:
    """With zeros after each row, up to a whole number of packs."""
    result = aligned_zeros(*array.shape[:-1], rounded_up(array.shape[-1], LANES))
    result[..., : array.shape[-1]] = array
    return result


@helper
def _product(transposed: Array, vector: Pointer, at: int) -> Pack:
    """A pack of `matrix @ vector`. Two sums are quicker than one that waits for itself."""
    count, stride = transposed.shape
    matrix, even, odd = shift(start(transposed), at), spread(0.0), spread(0.0)
    for j in range(0, count - 1, 2):
        even = even + load(matrix, j * stride) * vector[j]
        odd = odd + load(matrix, (j + 1) * stride) * vector[j + 1]
    if count % 2:
        even = even + load(matrix, (count - 1) * stride) * vector[count - 1]
    return even + odd


@helper
def _activate(form: Form, x: Pointer, u: Array, t: int, features: Pointer, slopes: Pointer) -> None:
    hidden, _, unit, reach = form
    direct, m = len(hidden), u.shape[1]
    for i in range(direct - 1 - m):
        features[i] = x[i]
    for i in range(m):
        features[direct - 1 - m + i] = u[t, i]
    features[direct - 1] = 1.0
    for k in range(0, len(reach), LANES):
        drive = _product(hidden, features, k)
        if unit == _TANH:
            value, slope, _unused = of_packs(Op.TANH, drive, drive)
        elif unit == _RAMP:
            value = root(drive * drive + 1.0)
            slope = drive / value
        else:
            most = load(start(reach), k)
            held = where(most < drive, most, where(drive < 0.0 - most, 0.0 - most, drive))
            value, slope = held * held * held, (held == drive) * held * held * 3.0
        store(features, direct + k, value)
        store(slopes, k, slope)


@kernel
def run(form: Form, room: Room, u: Array, x: Array, y: Array, path: Array) -> None:
    """Write the outputs to `y`, and each state to `path` if that has rows. `x` is moved on."""
    output, n = form[1], len(x)
    features, slopes, both = start(room[0]), start(room[1]), start(room[2])
    for t in range(len(u)):
        if len(path):
            for i in range(n):
                path[t, i] = x[i]
        _activate(form, start(x), u, t, features, slopes)
        for i in range(0, output.shape[1], LANES):
            store(both, i, _product(output, features, i))
        for i in range(n):
            x[i] = min(max(both[i], -STATE_LIMIT), STATE_LIMIT)
        for i in range(y.shape[1]):
            y[t, i] = both[n + i]


@helper
def _add_outer(to: Array, column: Pointer, row: Pointer) -> None:
    height, stride = to.shape
    for j in range(0, stride, LANES):
        pack = load(row, j)
        for i in range(height):
            add_into(start(to), i * stride + j, pack * column[i])


@kernel
def backward(
    form: Form,
    packed: tuple[Array, Array],
    room: tuple[Array, Array, Array, Array],
    course: tuple[Array, Array],
    pulls: Array,
    gradients: tuple[Array, Array, Array],
) -> None:
    """Add the gradients of `sum(pulls * y)` along a course of inputs and states.

    They are by `hidden` and by `output`, all with `packed` rows, and by `[the first x, y]`.
    """
    (hidden, output), (u, path), (by_hidden, by_output, by_both) = packed, course, gradients
    features, slopes, by_features, by_drive = (
        start(room[0]),
        start(room[1]),
        start(room[2]),
        start(room[3]),
    )
    n, direct = path.shape[1], len(form[0])
    for t in range(len(u) - 1, -1, -1):
        _activate(form, start(path[t]), u, t, features, slopes)
        for i in range(pulls.shape[1]):
            by_both[n + i] = pulls[t, i]
        _add_outer(by_output, start(by_both), features)
        for j in range(0, output.shape[1], LANES):
            store(by_features, j, _product(output, start(by_both), j))
        for k in range(len(hidden)):
            by_drive[k] = by_features[direct + k] * slopes[k]
        _add_outer(by_hidden, by_drive, features)
        for j in range(0, n, LANES):
            by_state = load(by_features, j) + _product(hidden, by_drive, j)
            store_some(start(by_both), j, n - j, by_state)


@helper
def _linearise(hidden: Array, output: Array, slopes: Pointer, A: Array) -> None:
    """The derivatives of `[next x, y]` by x. The rows of `A` are padded to whole packs."""
    direct, width = hidden.shape[1], output.shape[1]
    reads, writes = start(hidden), start(output)
    for i in range(len(output)):
        for j in range(0, A.shape[1], LANES):
            row = load_some(writes, i * width + j, direct - j)
            for k in range(len(hidden)):
                gain = writes[i * width + direct + k] * slopes[k]
                row = row + load_some(reads, k * direct + j, direct - j) * gain
            store(start(A), i * A.shape[1] + j, row)


@helper
def _quad(row: Pointer, at: int) -> Quad:
    a, b = load(row, at), load(row, at + LANES)
    return a, b, load(row, at + 2 * LANES), load(row, at + 3 * LANES)


@helper
def _put(row: Pointer, at: int, x: Quad) -> None:
    store(row, at, x[0])
    store(row, at + LANES, x[1])
    store(row, at + 2 * LANES, x[2])
    store(row, at + 3 * LANES, x[3])


@helper
def _times(x: Quad, y: Quad) -> Quad:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@helper
def _plus(x: Quad, y: Quad, gain: float) -> Quad:
    return x[0] + y[0] * gain, x[1] + y[1] * gain, x[2] + y[2] * gain, x[3] + y[3] * gain


@helper
def _advance(
    A: Array, spans: Places, D: Pointer, columns: Pointer, signals: Quad, to: Pointer
) -> None:
    """One time step of a tile, two rows at a time."""
    stride, span = A.shape[1], start(spans)
    for i in range(0, len(A), 2):
        gains, first, last = shift(start(A), i * stride), span[i], span[i + 1]
        if FITS_A_REGISTER:
            upper = _times(_quad(columns, i * TILE), signals)
            lower = _times(_quad(columns, (i + 1) * TILE), signals)
            for j in range(first, last):
                row = _quad(D, j * TILE)
                upper, lower = _plus(upper, row, gains[j]), _plus(lower, row, gains[stride + j])
            _put(to, i * TILE, upper)
            _put(to, (i + 1) * TILE, lower)
        else:  # the sums of two rows would spill
            for k in range(2):
                sums = _times(_quad(columns, (i + k) * TILE), signals)
                for j in range(first, last):
                    sums = _plus(sums, _quad(D, j * TILE), gains[k * stride + j])
                _put(to, (i + k) * TILE, sums)


@kernel
def sensitivities(
    model: tuple[Form, Array, Array, Places],
    room: tuple[Array, Array, Array, Array, Array],
    weights: tuple[Array, Places, Places],
    course: tuple[Array, Array],
    rows: tuple[Array, Array, Places],
    D: Array,
    J: Array,
) -> None:
    """Move `D`, the derivatives of `[x, y]` by the weights, along a course of inputs and states.

    Args:
        model: Its form, `hidden`, `output`, and where each pair of rows of A is not zero.
        room: For a block's features, slopes, A and signals, and for one tile. Slopes end in a 1.
        weights: Their columns, in tiles as `D` is, and the places of their slopes and features.
        course: The inputs and the states.
        rows: `gain` and `carry`, each (time, outputs), and each time's place in `J`, or
            -1. An output's row is `gain * (dy/dw - carry * the previous dy/dw)`.
        D: Shaped (tiles, an even number of rows, TILE).
        J: Takes the rows that have a place: (places, outputs, tiles * TILE).
    """
    (form, hidden, output, spans), (features, slopes, A, signals, spare) = model, room
    (columns, slope_of, feature_of), (u, path), (gain, carry, place) = weights, course, rows
    n, p, width = path.shape[1], gain.shape[1], J.shape[2]
    for first in range(0, len(u), BLOCK):
        count = min(BLOCK, len(u) - first)
        for t in range(count):
            _activate(
                form, start(path[first + t]), u, first + t, start(features[t]), start(slopes[t])
            )
            _linearise(hidden, output, start(slopes[t]), A[t])
        for tile in range(len(D)):
            offset, old, new = tile * TILE, start(D[tile]), start(spare)
            for c in range(TILE):
                slope = shift(start(slopes), slope_of[offset + c])
                feature, to = shift(start(features), feature_of[offset + c]), start(signals)
                for t in range(count):
                    to[t * TILE + c] = slope[t * slopes.shape[1]] * feature[t * features.shape[1]]
            for t in range(first, first + count):
                now = _quad(start(signals), (t - first) * TILE)
                _advance(A[t - first], spans, old, start(columns[tile]), now, new)
                for i in range(p if place[t] >= 0 else 0):
                    scale, back, first_at = gain[t, i], carry[t, i], (place[t] * p + i) * width
                    for c in range(0, TILE, LANES):
                        at = (n + i) * TILE + c
                        row = (load(new, at) - load(old, at) * back) * scale
                        store(start(J), first_at + offset + c, row)
                old, new = new, old
            copy(start(D[tile]), old, spare.size)
            for at in range(0, spare.size, LANES):
                row = load(start(D[tile]), at)
                store(start(D[tile]), at, where(row * row < _TINY**2, 0.0, row))
