"""Arithmetic on arrays of scalars' numbers, which writes down instructions."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .program import FOREIGN, SLOT, WEIGHT, ZERO, Instruction, Leaf, Op, Routine, Untraceable

Numbers: TypeAlias = NDArray[np.int64]


# Beyond these, BLAS and vectorised operators win back the overhead of calling them.
MOST_SLOTS, MOST_FROZEN = 100_000, 250_000
TOO_LARGE = "The model does so much work for each sample that tensor operators are faster."
_FLAT = (Op.LESS, Op.EQUAL, Op.DETACH, Op.FLOOR)


class Pool:
    """The weights and constants, numbered alike in all the runs of one model."""

    def __init__(self) -> None:
        self.leaves: list[Leaf] = []
        self.constants: dict[str, int] = {(0.0).hex(): ZERO}  # as text, NaN equals itself
        self.trained = self.frozen = 0
        self._firsts: list[int] = []

    def add(self, tensor: Tensor, column: int) -> Numbers:
        first = WEIGHT + self.trained + self.frozen
        if column >= 0:
            self.trained += tensor.numel()
        else:
            self.frozen += tensor.numel()
        if self.frozen > MOST_FROZEN + self.trained:
            raise Untraceable(
                "So many of the model's weights are not trained that tensor operators are faster."
            )
        self.leaves.append(Leaf(tensor, first, column))
        self._firsts.append(first)
        return np.arange(first, first + tensor.numel()).reshape(tensor.shape)

    def leaf(self, weight: int) -> Leaf:
        return self.leaves[bisect_right(self._firsts, weight) - 1]

    def constant(self, value: float) -> int:
        return self.constants.setdefault(float(value).hex(), len(self.constants))


class Graph:
    """The instructions of one run, for the one sample that it follows.

    Nothing is computed twice, and new scalars are made in sorted order. So the instructions do
    not depend on the size of the batch or on the sample's place in it, unless the model does.
    """

    def __init__(self, pool: Pool, states: int, inputs: int) -> None:
        self.pool, self.end, self.looks_up = pool, SLOT + states + inputs, False
        self._instructions: list[Instruction] = []
        self._live = bytearray([True] * states + [False] * inputs)
        self._made: dict[Op, dict[tuple[int, int], int]] = {}
        self._placed: dict[tuple[int, ...], int] = {}
        self._products: dict[tuple[int, ...], int] = {}
        self._work = 0

    def symbols(self, value: Operand) -> Symbols:
        if isinstance(value, Symbols):
            return value
        return Symbols(self, np.array(self.pool.constant(value)))

    def constants(self, values: NDArray[np.generic]) -> Symbols:
        if values.size > MOST_SLOTS:
            raise Untraceable(TOO_LARGE)
        numbers = [*map(self.pool.constant, values.ravel().tolist())]
        return Symbols(self, np.array(numbers, np.int64).reshape(values.shape))

    def is_live(self, number: int) -> bool:
        """Whether it has a derivative by the state or by a trained weight."""
        if number >= SLOT:
            return bool(self._live[number - SLOT])
        return number >= WEIGHT and self.pool.leaf(number).column >= 0

    def any_live(self, numbers: Numbers) -> bool:
        weights = numbers[(numbers >= WEIGHT) & (numbers < SLOT)]
        # The trained weights are numbered first.
        if weights.size and weights.min() < WEIGHT + self.pool.trained:
            return True
        return any(map(self.is_live, numbers[numbers >= SLOT].tolist()))

    def apply(self, op: Op, a: Numbers, b: Numbers) -> Numbers:
        if a.shape != b.shape:
            a, b = np.broadcast_arrays(a, b)
        if a.size > 4 * MOST_SLOTS:
            raise Untraceable(TOO_LARGE)
        pairs = list(zip(a.ravel().tolist(), b.ravel().tolist(), strict=True))
        made = self._made.setdefault(op, {})
        new = sorted(pair for pair in set(pairs) if pair not in made and FOREIGN not in pair)
        if new:
            left, right = zip(*new, strict=True)
            first, second, size = self.place(left), self.place(right), len(new)
            unary = op in (Op.KEEP, Op.RECTIFY) or (op >= Op.DETACH and op not in _BINARY)
            flags = [self._live[at - SLOT : at - SLOT + size] for at in (first, second)]
            if op in _FLAT:
                flags[0] = bytearray(size)
            if op in _FLAT or unary:
                flags[1] = bytearray(size)
            live = (any(flags[0]), any(flags[1]))
            step = Instruction(op, self.end, size, first, second, live)
            made.update(zip(new, range(self.end, self.end + size), strict=True))
            self._emit(step, bytes(map(max, *flags)))
        return np.array([made.get(pair, FOREIGN) for pair in pairs], np.int64).reshape(a.shape)

    def place(self, numbers: tuple[int, ...]) -> int:
        """The first of some consecutive slots that hold these scalars."""
        first = numbers[0]
        if first >= SLOT and numbers == tuple(range(first, first + len(numbers))):
            return first
        if numbers not in self._placed:
            self._placed[numbers] = self.end
            flags = bytes(map(self.is_live, numbers))
            live = (any(flags), False)
            self._emit(
                Instruction(Op.GATHER, self.end, len(flags), live=live, sources=numbers), flags
            )
        return self._placed[numbers]

    def product(self, x: Numbers, matrix: Numbers) -> Numbers | None:
        """`x @ matrix.T` as one instruction a row, if the matrix is a view of one leaf."""
        (units, width), first = matrix.shape, int(matrix[0, 0])
        if not WEIGHT <= first < SLOT:
            return None
        down = int(matrix[1, 0]) - first if units > 1 else 0
        along = int(matrix[0, 1]) - first if width > 1 else 1
        leaf, corners = self.pool.leaf(first), matrix[[0, 0, -1, -1], [0, -1, 0, -1]].tolist()
        regular = np.arange(units)[:, None] * down + (first + np.arange(width) * along)
        inside = leaf.first <= min(corners) and max(corners) < leaf.first + leaf.tensor.numel()
        if not (inside and (matrix == regular).all()):
            return None
        if x.size > 10 * MOST_SLOTS:
            raise Untraceable(TOO_LARGE)
        rows = [tuple(row) for row in x.tolist()]
        starts = {}
        for row in sorted({row for row in rows if FOREIGN not in row}):
            a = self.place(row)
            key = (a, first, units, width, down, along)
            if key not in self._products:
                self._products[key] = self.end
                live = (any(self._live[a - SLOT : a - SLOT + width]), leaf.column >= 0)
                step = Instruction(Op.LINEAR, self.end, units, a, first, live, width, (down, along))
                self._emit(step, bytes([any(live)]) * units)
            starts[row] = self._products[key]
        outs = np.array([starts.get(row, FOREIGN) for row in rows])[:, None]
        return np.where(outs == FOREIGN, FOREIGN, outs + np.arange(units))

    def _emit(self, step: Instruction, live: bytes) -> None:
        self._instructions.append(step)
        self._live += live
        self.end += step.size
        self._work += step.size * step.width
        if self.end - SLOT > MOST_SLOTS or self._work > 8 * (MOST_FROZEN + self.pool.trained):
            raise Untraceable(TOO_LARGE)

    def routine(self, results: Sequence[int]) -> Routine:
        """The instructions that the results need."""
        result = self.place(tuple(results))
        needed, kept = set(range(result, result + len(results))), []
        for step in reversed(self._instructions):
            if needed.isdisjoint(range(step.out, step.out + step.size)):
                continue
            kept.append(step)
            if step.op is Op.GATHER:
                needed.update(step.sources)
            elif step.op is Op.LINEAR:
                needed.update(range(step.a, step.a + step.width))
            else:
                needed.update(range(step.a, step.a + step.size), range(step.b, step.b + step.size))
        return Routine(tuple(reversed(kept)), result, self.end)


_BINARY = (Op.ATAN2, Op.POWER)


def _operator(op: Op, flipped: bool = False) -> Callable[[Symbols, Operand], Symbols]:
    def method(self: Symbols, other: Operand) -> Symbols:
        return self.graph.symbols(other).apply(op, self) if flipped else self.apply(op, other)

    return method


class Symbols:
    """An array of scalars on a graph. Comparisons give ones and zeros."""

    def __init__(self, graph: Graph, numbers: Numbers) -> None:
        self.graph, self.numbers = graph, np.asarray(numbers)
        self.shape, self.ndim = self.numbers.shape, self.numbers.ndim

    def apply(self, op: Op, other: Operand | None = None) -> Symbols:
        second = self if other is None else self.graph.symbols(other)
        return self.holding(self.graph.apply(op, self.numbers, second.numbers))

    def holding(self, numbers: Numbers) -> Symbols:
        return Symbols(self.graph, numbers)

    __add__, __radd__ = _operator(Op.ADD), _operator(Op.ADD)
    __sub__, __rsub__ = _operator(Op.SUBTRACT), _operator(Op.SUBTRACT, flipped=True)
    __mul__, __rmul__ = _operator(Op.MULTIPLY), _operator(Op.MULTIPLY)
    __truediv__, __rtruediv__ = _operator(Op.DIVIDE), _operator(Op.DIVIDE, flipped=True)
    __lt__, __gt__ = _operator(Op.LESS), _operator(Op.LESS, flipped=True)
    equals, keep = _operator(Op.EQUAL), _operator(Op.KEEP)

    def __le__(self, other: Operand) -> Symbols:
        return (self < other) + self.equals(other)

    def __ge__(self, other: Operand) -> Symbols:
        return (self > other) + self.equals(other)

    def __neg__(self) -> Symbols:
        return self * -1.0

    def __getitem__(self, index: object) -> Symbols:
        return self.holding(self.numbers[index])  # type: ignore[call-overload]

    def reshape(self, *shape: int) -> Symbols:
        return self.holding(self.numbers.reshape(shape))

    def move(self, source: int | Sequence[int], destination: int | Sequence[int]) -> Symbols:
        return self.holding(np.moveaxis(self.numbers, source, destination))

    def detach(self) -> Symbols:
        return self.apply(Op.DETACH) if self.graph.any_live(self.numbers) else self

    def choose(self, yes: Operand, no: Operand) -> Symbols:
        """`torch.where`, with this as the condition."""
        return self.graph.symbols(yes).keep(self) + self.graph.symbols(no).keep(self.equals(0))

    def fold(self, op: Op) -> Symbols:
        """Reduce the last axis by halves."""
        numbers = self.numbers
        if not numbers.shape[-1]:
            return self.graph.constants(np.full(numbers.shape[:-1], op is Op.MULTIPLY))
        while (half := numbers.shape[-1] // 2) > 0:
            joined = self.graph.apply(op, numbers[..., :half], numbers[..., half : 2 * half])
            numbers = np.concatenate([joined, numbers[..., 2 * half :]], -1)
        return self.holding(numbers[..., 0])

    def __matmul__(self, other: Symbols) -> Symbols:
        """Of two matrices."""
        if self.numbers.size and other.numbers.size:
            if (out := self.graph.product(self.numbers, other.numbers.T)) is not None:
                return self.holding(out)
            if (out := self.graph.product(other.numbers.T, self.numbers)) is not None:
                return self.holding(out.T)
        return (self[:, None] * other.move(0, 1)).fold(Op.ADD)


Operand: TypeAlias = Symbols | float
