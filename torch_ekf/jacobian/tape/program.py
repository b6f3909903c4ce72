"""What a tape is.

Every scalar has a number, and the number's range says what kind of scalar it is.
"""

from enum import IntEnum, auto
from typing import NamedTuple

from torch import Tensor

FOREIGN = -1  # depends on another sample of the batch
ZERO = 0  # the constants count up from this one
WEIGHT = 1 << 30  # the elements of the parameters and buffers, end to end
SLOT = 1 << 31  # the state, then the inputs, then all that is computed


class Untraceable(Exception):  # noqa: N818
    """The model cannot run on a tape. The message is one sentence that says why."""


class Op(IntEnum):
    """From `ADD` on, each is a function of two scalars, and may ignore the second."""

    GATHER = 0
    LINEAR = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    LESS = auto()
    EQUAL = auto()
    KEEP = auto()  # a where b is not zero, and else zero, whatever a is
    MAXIMUM = auto()
    RECTIFY = auto()  # a where it is positive, and else a * b
    DETACH = auto()
    SQRT = auto()
    EXP = auto()
    SIGMOID = auto()
    TANH = auto()
    LOG = auto()  # from here on, the C library does one scalar at a time
    LOG1P = auto()
    EXPM1 = auto()
    SIN = auto()
    COS = auto()
    ERF = auto()
    ATAN2 = auto()
    POWER = auto()
    FLOOR = auto()


class Instruction(NamedTuple):
    """Fills the `size` slots from `out` on.

    - `GATHER` copies the scalars in `sources`.
    - `LINEAR` multiplies the `width` slots from `a` on by a matrix. Its element (j, i) is the
      weight `b + j * strides[0] + i * strides[1]`.
    - The others apply their function to the slots from `a` on and from `b` on.

    `live` says whether a derivative flows back to `a`, and to `b`.
    """

    op: Op
    out: int
    size: int
    a: int = SLOT
    b: int = SLOT
    live: tuple[bool, bool] = (False, False)
    width: int = 0
    strides: tuple[int, int] = (0, 0)
    sources: tuple[int, ...] = ()


class Routine(NamedTuple):
    """Leaves [next state, outputs] in the slots from `result` on, and uses none from `end` on."""

    instructions: tuple[Instruction, ...]
    result: int
    end: int


class Leaf(NamedTuple):
    """A tensor that is read at every call: its first weight, and its first column of H or -1."""

    tensor: Tensor
    first: int
    column: int


class Tape(NamedTuple):
    """A module as straight-line code.

    Attributes:
        carried: One step from a given state, or a static model's forward pass.
        fresh: One step from the model's own initial state.
        pinned: Tensors of integers or booleans, whose present values the routines have built in.
        columns: The width of H.
        epsilon: The rounding error of the coarsest type in which the module computes.
        looks_up: Whether data is used as an index. One out of range gives NaN, and no error.
    """

    carried: Routine
    fresh: Routine
    leaves: tuple[Leaf, ...]
    constants: tuple[float, ...]
    pinned: tuple[Tensor, ...]
    inputs: int
    states: int
    output_shape: tuple[int, ...]
    columns: int
    epsilon: float
    looks_up: bool
