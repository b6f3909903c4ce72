"""Running a tape: its values, its Jacobians, a window of BPTT, and a free run.

All arrays are float64 and C-contiguous. L is the number of samples or streams, s of states, i of
inputs, o of outputs and n of trained weights. With `fresh`, the model starts from its own initial
state and `state` is ignored. Every call reads the weights anew from the parameters, overwrites
its results in full, and allocates nothing. No shape is checked.
"""

import math

from numba import int64

from ..jit import call, helper, kernel
from .packs import LANES, Pointer, address, clear, copy, shift, start
from .table import BACKWARD, CARRIED, FORWARD, FRESH, PLANES, READ, SLOTS, WEIGHTS, Doubles, Program


@helper
def _chunk(left: int) -> tuple[int, int]:
    """How many samples to take next, and in how many lanes. Two are quicker one by one."""
    return (min(left, LANES), int64(LANES)) if left > 2 else (int64(1), int64(1))


@helper
def _enter(z: Pointer, rows: Pointer, first: int, width: int, count: int, lanes: int) -> None:
    """Fill slots from `count` rows. Infinity becomes NaN, which no saturation can hide."""
    for i in range(width):
        for lane in range(lanes):
            value = rows[(first + min(lane, count - 1)) * width + i]
            z[i * lanes + lane] = value if abs(value) < math.inf else math.nan


@helper
def _leave(z: Pointer, rows: Pointer, gap: int, width: int, count: int, lanes: int) -> None:
    """Copy slots to `count` rows that are `gap` apart."""
    for lane in range(count):
        for i in range(width):
            rows[lane * gap + i] = z[i * lanes + lane]


@kernel
def linearize(
    program: Program,
    fresh: bool,
    state: Doubles,
    inputs: Doubles,
    values: Doubles,
    by_state: Doubles,
    by_weight: Doubles,
) -> None:
    """`state` (L, s) and `inputs` (L, i) give `values` (L, s + o): the next state and outputs.

    Their Jacobians are `by_state` (L, s + o, s) and `by_weight` (L, s + o, n), unless those have
    no rows.
    """
    t, routine = start(program[0]), int64(FRESH if fresh else CARRIED)
    g = shift(start(program[1]), t[WEIGHTS])
    z, result = shift(g, LANES * t[SLOTS]), t[routine + 2]
    s, size, n, first = state.shape[1], values.shape[1], by_weight.shape[2], int64(0)
    call(t[READ], (program,))
    while first < len(inputs):
        count, lanes = _chunk(len(inputs) - first)
        _enter(z, start(state), first, s, count, lanes)
        _enter(shift(z, s * lanes), start(inputs), first, inputs.shape[1], count, lanes)
        call(t[FORWARD], (program, routine, address(z), count))
        _leave(
            shift(z, result * lanes), shift(start(values), first * size), size, size, count, lanes
        )
        for row in range(by_weight.shape[1]):
            clear(g, t[SLOTS] * lanes)
            H = shift(start(by_weight), (first * size + row) * n)
            for lane in range(count):
                g[(result + row) * lanes + lane] = 1.0
                clear(shift(H, lane * size * n), n)
            call(t[BACKWARD], (program, routine, address(z), count, address(H), size * n))
            _leave(g, shift(start(by_state), (first * size + row) * s), size * s, s, count, lanes)
        first += count


@kernel
def window(
    program: Program,
    fresh: bool,
    state: Doubles,
    inputs: Doubles,
    second: Doubles,
    prediction: Doubles,
    H: Doubles,
    scratch: Doubles,
) -> None:
    """Run `inputs` (T, L, i) from `state`, for the last `prediction` (L, o) and its `H` (L o, n).

    `second` (L, s) gets the state after the first time step. `scratch` is from `window_scratch`.
    """
    t, opening = start(program[0]), int64(FRESH if fresh else CARRIED)
    g, frame = shift(start(program[1]), t[WEIGHTS]), PLANES * LANES * t[SLOTS]
    carry = shift(g, LANES * t[SLOTS])
    (depth, streams, width), s, o, n = inputs.shape, state.shape[1], prediction.shape[1], H.shape[1]
    call(t[READ], (program,))
    clear(start(H), H.size)
    first = int64(0)
    while first < streams:
        count, lanes = _chunk(streams - first)
        _enter(start(scratch), start(state), first, s, count, lanes)
        for time in range(depth):
            z, routine = shift(start(scratch), time * frame), int64(CARRIED if time else opening)
            _enter(shift(z, s * lanes), start(inputs), time * streams + first, width, count, lanes)
            call(t[FORWARD], (program, routine, address(z), count))
            result = shift(z, t[routine + 2] * lanes)
            if time == 0:
                _leave(result, shift(start(second), first * s), s, s, count, lanes)
            if time == depth - 1:
                outputs = shift(result, s * lanes)
                _leave(outputs, shift(start(prediction), first * o), o, o, count, lanes)
            else:
                copy(shift(z, frame), result, s * lanes)
        for output in range(o):
            row = address(shift(start(H), (first * o + output) * n))
            clear(carry, (s + o) * lanes)
            for lane in range(count):
                carry[(s + output) * lanes + lane] = 1.0
            for time in range(depth - 1, -1, -1):
                z, routine = (
                    shift(start(scratch), time * frame),
                    int64(CARRIED if time else opening),
                )
                clear(g, t[SLOTS] * lanes)
                copy(shift(g, t[routine + 2] * lanes), carry, (s + o) * lanes)
                call(t[BACKWARD], (program, routine, address(z), count, row, o * n))
                clear(carry, (s + o) * lanes)
                copy(carry, g, s * lanes)
        first += count


@kernel
def simulate(
    program: Program, fresh: bool, state: Doubles, inputs: Doubles, skip: int, values: Doubles
) -> None:
    """Run one record, `inputs` (T, i), from `state` (s,).

    `values` (T, s + o - skip) gets each step's next state and outputs, but for the first `skip`.
    """
    t, routine, one = start(program[0]), int64(FRESH if fresh else CARRIED), int64(1)
    z = shift(start(program[1]), t[WEIGHTS] + LANES * t[SLOTS])
    s, size = len(state), values.shape[1]
    call(t[READ], (program,))
    copy(z, start(state), s)
    for time in range(len(inputs)):
        _enter(shift(z, s), start(inputs), time, inputs.shape[1], one, one)
        call(t[FORWARD], (program, routine, address(z), one))
        result, routine = shift(z, t[routine + 2]), int64(CARRIED)
        copy(shift(start(values), time * size), shift(result, skip), size)
        copy(z, result, s)
