"""One pass along a routine, forwards or backwards, for one sample or for a pack of them.

Lane l of slot s is at `s * lanes + l`, where `lanes` is 1 or 8. So consecutive slots are one run
of memory in both cases. `t` is the table, `w` the weights, `z` a frame, and `g` holds the
derivative of one result by each slot. A last pack may spill into slots that are yet to be filled.
"""

from numba import int64

from ...jacobian.tape.program import Op
from ..jit import helper, routine
from .functions import of_packs, of_scalars
from .packs import (
    LANES,
    Pointer,
    Table,
    add_into,
    any_of,
    doubles_at,
    load,
    load_some,
    shift,
    singles_at,
    spread,
    start,
    store,
    store_some,
    total,
    where,
)
from .table import (
    ADDRESS,
    ALONG,
    BYTES,
    COLUMN,
    DOWN,
    HEADER,
    INSTRUCTION,
    LENGTH,
    LIVE_A,
    LIVE_B,
    OP,
    OUT,
    RUN,
    RUNS_END,
    SIZE,
    SLOTS,
    STRIDE,
    WEIGHTS,
    WIDTH,
    A,
    B,
    Program,
)


@routine
def read_weights(program: Program) -> None:
    t, w = start(program[0]), start(program[1])
    for at in range(HEADER, t[RUNS_END], RUN):
        run = shift(t, at)
        doubles, singles, stride = doubles_at(run[ADDRESS]), singles_at(run[ADDRESS]), run[STRIDE]
        length, wide = run[LENGTH], run[BYTES] == 8
        for i in range(length):
            w[i] = doubles[i * stride] if wide else singles[i * stride]
        w = shift(w, length)


@helper
def _multiply(step: Table, w: Pointer, x: Pointer, y: Pointer, lanes: int) -> None:
    width, along = step[WIDTH], step[ALONG]
    for j in range(step[SIZE]):
        row, sums = shift(w, step[B] + j * step[DOWN]), spread(0.0)
        if lanes > 1:
            for i in range(width):
                sums = sums + load(x, i * LANES) * row[i * along]
            store(y, j * LANES, sums)
        elif along == 1:
            for i in range(0, width, LANES):
                sums = sums + load_some(x, i, width - i) * load_some(row, i, width - i)
            y[j] = total(sums)
        else:
            for i in range(width):
                sums = sums + x[i] * row[i * along]
            y[j] = total(sums) / LANES


@routine
def forward(program: Program, routine: int, frame: int, count: int) -> None:
    """Fill the frame at this address, whose state and inputs are there, for `count` lanes."""
    t, w, z = start(program[0]), start(program[1]), doubles_at(frame)
    plane, lanes = t[SLOTS] * LANES, LANES if count > 1 else 1
    for at in range(t[routine], t[routine + 1], INSTRUCTION):
        step = shift(t, at)
        op, size = step[OP], step[SIZE]
        y, a = shift(z, step[OUT] * lanes), shift(z, step[A] * lanes)
        b = shift(z, step[B] * lanes)
        if op == Op.GATHER:
            for i in range(size):
                source = t[step[B] + i]
                if lanes == 1:
                    y[i] = z[source] if source >= 0 else w[~source]
                elif source >= 0:
                    store(y, i * LANES, load(z, source * LANES))
                else:
                    store(y, i * LANES, spread(w[~source]))
        elif op == Op.LINEAR:
            _multiply(step, w, a, y, lanes)
            if lanes > 1 and step[LIVE_B]:  # a row of H wants one lane's inputs side by side
                for i in range(step[WIDTH]):
                    for lane in range(LANES):
                        z[3 * plane + lane * t[SLOTS] + step[A] + i] = a[i * LANES + lane]
        elif op < Op.LOG:
            for i in range(0, size * lanes, LANES):
                value, by_a, by_b = of_packs(op, load(a, i), load(b, i))
                store(y, i, value)
                store(y, plane + i, by_a)
                store(y, 2 * plane + i, by_b)
        else:
            for i in range(size * lanes):
                y[i], y[plane + i], y[2 * plane + i] = of_scalars(op, a[i], b[i])


@helper
def _add_scaled(y: Pointer, y_step: int, scale: float, x: Pointer, x_step: int, size: int) -> None:
    if y_step == 1 and x_step == 1:
        whole = size - size % LANES
        for i in range(0, whole, LANES):
            add_into(y, i, load(x, i) * scale)
        if size - whole == 1:
            y[whole] += x[whole] * scale
        elif whole < size:
            rest = size - whole
            store_some(y, whole, rest, load_some(y, whole, rest) + load(x, whole) * scale)
    else:
        for i in range(size):
            y[i * y_step] += scale * x[i * x_step]


@helper
def _multiply_back(
    step: Table,
    w: Pointer,
    g: Pointer,
    inputs: Pointer,
    slots: int,
    H: Pointer,
    gap: int,
    count: int,
) -> None:
    width, along, unit, lanes = step[WIDTH], step[ALONG], int64(1), LANES if count > 1 else 1
    by_x, by_y = shift(g, step[A] * lanes), shift(g, step[OUT] * lanes)
    for j in range(step[SIZE]):
        d = load(by_y, j * LANES) if lanes > 1 else spread(by_y[j])
        if not any_of(d):
            continue
        row = shift(w, step[B] + j * step[DOWN])
        if step[LIVE_A] and lanes > 1:
            for i in range(width):
                add_into(by_x, i * LANES, d * row[i * along])
        elif step[LIVE_A]:
            _add_scaled(by_x, unit, by_y[j], row, along, width)
        for lane in range(count if step[LIVE_B] else 0):
            scale = by_y[j * lanes + lane]
            if scale:
                target = shift(H, lane * gap + step[COLUMN] + j * step[DOWN])
                _add_scaled(target, along, scale, shift(inputs, lane * slots), unit, width)


@routine
def backward(program: Program, routine: int, frame: int, count: int, row: int, gap: int) -> None:
    """Carry `g` back, and add to a row of H for each lane: at the address `row`, `gap` apart.

    Zero times anything is zero here, so a branch that `where` discards cannot spoil a row. But an
    infinite slope stays so through a product with zero, as in autograd.
    """
    t, w, z, H = start(program[0]), start(program[1]), doubles_at(frame), doubles_at(row)
    g, plane, lanes = shift(w, t[WEIGHTS]), t[SLOTS] * LANES, LANES if count > 1 else 1
    for at in range(t[routine + 1] - INSTRUCTION, t[routine] - 1, -INSTRUCTION):
        step = shift(t, at)
        op, size, out = step[OP], step[SIZE], step[OUT] * lanes
        if not (step[LIVE_A] or step[LIVE_B]):
            continue
        if op == Op.GATHER:
            for i in range(size):
                source, column = t[step[B] + i], t[step[B] + size + i]
                if source >= 0 and lanes > 1:
                    add_into(g, source * LANES, load(g, out + i * LANES))
                elif source >= 0:
                    g[source] += g[out + i]
                elif column >= 0 and (lanes == 1 or any_of(load(g, out + i * LANES))):
                    for lane in range(count):
                        H[lane * gap + column] += g[out + i * lanes + lane]
        elif op == Op.LINEAR:
            inputs = shift(z, step[A] + (3 * plane if lanes > 1 else 0))
            _multiply_back(step, w, g, inputs, t[SLOTS], H, gap, count)
        else:
            for side in range(2):
                target, slope = shift(g, step[A + side] * lanes), shift(z, out + plane * (1 + side))
                for i in range(0, size * lanes * step[LIVE_A + side], LANES):
                    d, by = load_some(g, out + i, size * lanes - i), load(slope, i)
                    passed = d * by if op == Op.MULTIPLY else where(by, d * by, 0.0)
                    add_into(target, i, where(d, passed, 0.0))
