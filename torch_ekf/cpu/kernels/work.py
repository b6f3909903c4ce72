"""The memory that a compiled step works on."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..blas import Integers, Reals

# Where a step stands. At any stage but DONE, it has written nothing and waits for Python.
DONE, NEEDS_R, NEEDS_Q, DEFERRED, OUT_OF_RANGE = range(5)
# A law may run before the moments are tracked, to give the level, after R is filled, or for Q.
CLIPS, LEVELS, GUARDS, DRIFTS = range(4)
SQUARED, CROSS_ENTROPY, BINARY_CROSS_ENTROPY, ENTROPIC = range(4)


class Job:
    """The fields of a NumPy record, as are those of `Law`. A flag is 0 or 1."""

    # The settings. A limit of 0 is none, and an r_factor of 0 stands still.
    gate: float
    huge: float
    epsilon: float
    r_factor: float
    forgetting: float
    weight_limit: float
    weight_decay: float
    cost: int
    dense: int
    most_in_panels: int
    one_layer: int
    opening: int  # the first step widens the prior, and is deferred for that
    defers: int
    r_laws: int
    python_r: int
    python_q: int
    wants_hph: int
    # The addresses of routines, or 0 for one that these settings do not need.
    advance: int
    apply_cost: int
    through_blocks: int
    add_prior: int
    find_variances: int
    forget: int
    bound: int
    # The step in progress, or the last one.
    stage: int
    samples: int
    good: int  # rows, as are the next two
    used: int
    bad: int
    rows: int  # of H: those used, and then the prior's
    chunked: int
    squares: float
    weight: float
    relative_error: float
    progress: float  # or -1
    taken: int  # whether it moved anything
    compiled: int  # whether it was taken here, and not deferred
    # A run's sums.
    cost_sum: float
    cost_weight: float
    loss: float


class Law:
    routine: int  # its address
    turn: int  # when it runs
    memory: int  # its address
    trend: int  # the address of a second one
    start: int  # for Q, the span of the weights. For R, the rows and columns of its memory
    stop: int
    a: float
    b: float
    c: float
    d: float


Record = TypeVar("Record")


def records(
    kind: type[Record], rows: Sequence[tuple[float, ...]] | None = None
) -> Sequence[Record]:
    """An array with the fields of `kind`: these rows, or one of zeros."""
    dtype = np.dtype(
        [(name, "f8" if of is float else "i8") for name, of in kind.__annotations__.items()],
        align=True,
    )
    return cast(Sequence[Record], np.zeros(1, dtype) if rows is None else np.array(rows, dtype))


def fields(array: Sequence[Job]) -> Job:
    """The first record, for Python: NumPy takes five times as long to find a field."""
    return cast(Job, _JobFields.from_buffer(cast(bytearray, array)))


class _JobFields(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_double if of is float else ctypes.c_int64)
        for name, of in Job.__annotations__.items()
    )


# The (samples, outputs) tables: the rows as given, as screened, and two to spare.
PREDICTION, RAW_ERROR, RAW_TARGET, RAW_WEIGHT, ERROR, TARGET, WEIGHT, SCALE, NOISE, SPARE = range(
    10
)
INNOVATION, R, HPH, WHITE = range(4)  # by row of H
W, DELTA, Q, VARIANCE, FADE = range(5)  # by weight

# numba compiles a helper anew for each literal that it is given, and these are none.
YES, NO = cast(bool, np.True_), cast(bool, np.False_)


class Work(NamedTuple):
    job: Sequence[Job]
    laws: Sequence[Law]  # R's, outermost first, then Q's
    blas: Integers
    # Shared with the state's tensors.
    ledger: Integers
    memory: Reals  # (LEVEL + 1, outputs)
    P: Reals  # flat: the matrix, or the blocks
    pending: Reals
    marks: Integers
    order: Integers  # as in `Blocks`, as are the sizes
    sizes: Integers
    p0: Reals
    q_scale: Reals  # by weight, or empty
    storage: Integers  # (parameters, 3): the address, length and item size of each
    # Scratch: float64, then in the dtype of P.
    tables: Reals  # (SPARE + 2, samples, outputs)
    J: Reals  # (samples * outputs, weights)
    by_sample: Reals  # J again, as (samples, outputs, weights)
    drafts: Reals  # (1 + R's laws, LEVEL + 1, outputs): the memories, as they will be
    places: Integers  # by row of H: its row of J
    H: Reals
    V: Reals  # H P, and then L⁻¹ H P
    L: Reals
    by_row: Reals
    by_weight: Reals
    spare: Reals  # flat: a copy of a dense P, or two tables of rows in the order of the blocks
