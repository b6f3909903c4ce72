"""The streams' tensors as arrays on the same memory, with the scratch that a time step needs."""

from functools import cache

import numpy as np

from ..jacobian.streams import Carried
from . import blas
from .jit import address_of
from .kernels.streams import Lanes
from .references import Packed
from .tape import TapedModel, kernels

_PROGRAM = np.empty(0, np.int64), np.empty(0)
_ONE, _TWO, _THREE = (np.empty((2,) * ndim) for ndim in (1, 2, 3))


@cache
def linearize_address() -> int:
    return address_of(kernels.linearize, _PROGRAM, True, _TWO, _TWO, _TWO, _THREE, _THREE)


@cache
def _window_address() -> int:
    return address_of(kernels.window, _PROGRAM, True, _TWO, _THREE, _TWO, _TWO, _TWO, _ONE)


class LaneCache:
    """Live data comes one time step a call, and must not pay for all this each time."""

    def __init__(self) -> None:
        self._latest: tuple[TapedModel, Carried, bool, Packed[Lanes]] | None = None

    def get(self, taped: TapedModel, carried: Carried, correct_state: bool) -> Packed[Lanes]:
        old = self._latest
        if not (old and old[0] is taped and old[1] is carried and old[2] == correct_state):
            self._latest = old = (
                taped,
                carried,
                correct_state,
                Packed(_lanes(taped, carried, correct_state)),
            )
        return old[3]


def _lanes(taped: TapedModel, carried: Carried, correct_state: bool) -> Lanes:
    state, sensitivity, spread, clocks, window, reach = (part.numpy() for part in carried.tensors())
    (streams, states, n), depth = sensitivity.shape, len(window)
    rows = states if depth else states + taped.outputs
    return Lanes(
        program=taped.program,
        priming=carried.priming,
        correct_state=int(correct_state),
        derive=_window_address() if depth else linearize_address(),
        gemm=int(blas.routines(8)[blas.GEMM]),
        state=state,
        sensitivity=sensitivity,
        spread=spread,
        clocks=clocks,
        window=window.reshape(depth, streams, taped.inputs),
        reach=reach.reshape(1),
        time=np.frombuffer(carried.time, np.int64),
        fill=np.zeros(taped.inputs),
        inputs=np.zeros((streams, taped.inputs)),
        values=np.zeros((streams, rows)),
        by_state=np.zeros((streams, rows, states)),
        total=np.zeros((streams, rows, n)),
        joint=np.zeros((streams + 1, rows, rows)),
        marks=np.zeros((streams, 2), np.int64),
        frames=taped.window_scratch(depth),
    )
