"""A `Tape` as the one table of integers that the kernels read.

The table has a header, a row for each run of weights in memory, the instructions of the two
routines, and the lists of what is gathered. The weights are copied end to end, after the
constants. Slots count from zero.
"""

from bisect import bisect_right
from itertools import product
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...jacobian.tape.program import SLOT, WEIGHT, Instruction, Leaf, Op, Tape
from .packs import LANES

Doubles: TypeAlias = NDArray[np.float64]
Program: TypeAlias = tuple[NDArray[np.int64], Doubles]  # the table, and memory to work in

# The header starts with the sweeps' addresses. A routine has three entries: where it starts and
# ends, and the slot of its first result.
READ, FORWARD, BACKWARD, RUNS_END, WEIGHTS, SLOTS, CARRIED, FRESH, HEADER = *range(7), 9, 12
# A run of weights.
ADDRESS, LENGTH, STRIDE, BYTES, RUN = range(5)
# An instruction. B is a slot, a matrix's first weight, or where a list of sources starts.
OP, OUT, SIZE, A, B, LIVE_A, LIVE_B, WIDTH, DOWN, ALONG, COLUMN, INSTRUCTION = range(12)
# One time step's frame has these planes: values, slopes by a and by b, and values lane by lane.
PLANES = 4


def assemble(tape: Tape, constants: Tensor, sweeps: tuple[int, int, int]) -> NDArray[np.int64]:
    """The table holds the addresses of `constants` and of the tape's leaves."""
    runs = [
        entry for t in (constants, *(leaf.tensor for leaf in tape.leaves)) for entry in _runs(t)
    ]
    routines = (tape.carried, tape.fresh)
    weights = len(constants) + sum(leaf.tensor.numel() for leaf in tape.leaves)
    slots = max(routine.end for routine in routines) - SLOT
    at = HEADER + len(runs)
    header = [*sweeps, at, _padded(weights), _padded(slots)]
    for routine in routines:
        end = at + INSTRUCTION * len(routine.instructions)
        header += [at, end, routine.result - SLOT]
        at = end
    encoder = _Encoder(tape.leaves, len(constants), at)
    code = [entry for r in routines for step in r.instructions for entry in encoder.encode(step)]
    return np.array([*header, *runs, *code, *encoder.lists], np.int64)


def _padded(count: int) -> int:
    """Whole packs, and one to spare: a loop may run over the end."""
    return (count // LANES + 2) * LANES


def _runs(tensor: Tensor) -> list[int]:
    address, size = tensor.data_ptr(), tensor.element_size()
    if tensor.is_contiguous():
        return [address, tensor.numel(), 1, size]
    *outer, (length, stride) = zip(tensor.shape, tensor.stride(), strict=True)
    starts = map(sum, product(*([i * step for i in range(count)] for count, step in outer)))
    return [entry for start in starts for entry in (address + size * start, length, stride, size)]


class _Encoder:
    def __init__(self, leaves: tuple[Leaf, ...], constants: int, lists_at: int) -> None:
        self._leaves, self._firsts = leaves, [leaf.first for leaf in leaves]
        self._constants, self._lists_at = constants, lists_at
        self.lists: list[int] = []

    def _place(self, number: int) -> int:
        return number if number < WEIGHT else number - WEIGHT + self._constants

    def _column(self, number: int) -> int:
        if not WEIGHT <= number < SLOT:
            return -1
        leaf = self._leaves[bisect_right(self._firsts, number) - 1]
        return -1 if leaf.column < 0 else leaf.column + number - leaf.first

    def encode(self, step: Instruction) -> list[int]:
        b, column = step.b - SLOT, -1
        if step.op is Op.LINEAR:
            b, column = self._place(step.b), self._column(step.b)
        elif step.op is Op.GATHER:  # each source, a weight as its complement; then their columns
            b = self._lists_at + len(self.lists)
            self.lists += [n - SLOT if n >= SLOT else ~self._place(n) for n in step.sources]
            self.lists += map(self._column, step.sources)
        start = (step.op, step.out - SLOT, step.size, step.a - SLOT, b)
        return [*start, *step.live, step.width, *step.strides, column]


def frame_size(table: NDArray[np.int64]) -> int:
    return PLANES * LANES * int(table[SLOTS])


def scratch(size: int) -> Doubles:
    """torch aligns its memory to a pack."""
    with torch.inference_mode(False):
        return torch.zeros(size, dtype=torch.float64, device="cpu").numpy()


def memory_for(table: NDArray[np.int64]) -> Doubles:
    """The weights, one plane of derivatives, and one frame."""
    return scratch(int(table[WEIGHTS] + LANES * table[SLOTS]) + frame_size(table))
