"""A tape that is ready to run, with the kernels as methods that allocate their results."""

import math
from functools import cache

import numpy as np
import torch

from ...jacobian.tape import Tape
from ..jit import address_of
from . import kernels, sweeps, table
from .table import Doubles, Program

_NO_ROWS = np.empty((0, 0, 0))


@cache
def _sweeps() -> tuple[int, int, int]:
    program = (np.empty(0, np.int64), np.empty(0))
    return (
        address_of(sweeps.read_weights, program),
        address_of(sweeps.forward, program, 0, 0, 0),
        address_of(sweeps.backward, program, 0, 0, 0, 0, 0),
    )


class Runner:
    """Shapes are as in `kernels`. A `state` of None is the model's own initial state.

    Attributes:
        program: What the kernels take. Its memory serves one call at a time.
        inputs, states, outputs: How many numbers each is, for one sample and one time step.
        columns: The width of H.
    """

    def __init__(self, tape: Tape) -> None:
        self.inputs, self.states, self.output_shape = tape.inputs, tape.states, tape.output_shape
        self.outputs, self.columns = math.prod(tape.output_shape), tape.columns
        constants = torch.tensor(tape.constants, dtype=torch.float64, device="cpu")
        # The table has these tensors' addresses, so their storage must outlive it.
        self._held = [constants, *(leaf.tensor.detach() for leaf in tape.leaves)]
        code = table.assemble(tape, constants, _sweeps())
        self.program: Program = (code, table.memory_for(code))

    def __reduce__(self) -> str:
        raise TypeError("A tape holds addresses in memory, so it cannot be copied or saved.")

    def evaluate(self, state: Doubles | None, inputs: Doubles) -> Doubles:
        """`[next state, outputs]`, (L, s + o)."""
        values = np.empty((len(inputs), self.states + self.outputs))
        kernels.linearize(self.program, *self._checked(state, inputs), values, _NO_ROWS, _NO_ROWS)
        return values

    def linearize(self, state: Doubles | None, inputs: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        """`[next state, outputs]`, and its Jacobians by the state and by the weights."""
        shape = (len(inputs), self.states + self.outputs)
        results = np.empty(shape), np.empty((*shape, self.states)), np.empty((*shape, self.columns))
        kernels.linearize(self.program, *self._checked(state, inputs), *results)
        return results

    def window(self, state: Doubles | None, inputs: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        """The state after the first time step, the last prediction, and its H."""
        fresh, state, _ = self._checked(state, inputs[0])
        prediction = np.empty((len(state), self.outputs))
        results = np.empty_like(state), prediction, np.empty((prediction.size, self.columns))
        inputs, scratch = _doubles(inputs), self.window_scratch(len(inputs))
        kernels.window(self.program, fresh, state, inputs, *results, scratch)
        return results

    def window_scratch(self, depth: int) -> Doubles:
        """The `scratch` of `kernels.window`, for windows of up to `depth` time steps."""
        return table.scratch(depth * table.frame_size(self.program[0]))

    def simulate(
        self, inputs: Doubles, state: Doubles | None = None, with_states: bool = False
    ) -> Doubles:
        """The outputs (T, o) of one record, or `with_states` its `[next state, outputs]`."""
        fresh, start, _ = self._checked(None if state is None else state[None], inputs[:1])
        skip = 0 if with_states else self.states
        values = np.empty((len(inputs), self.states + self.outputs - skip))
        kernels.simulate(self.program, fresh, start[0], _doubles(inputs), skip, values)
        return values

    def _checked(self, state: Doubles | None, inputs: Doubles) -> tuple[bool, Doubles, Doubles]:
        """The kernels trust their arguments' shapes."""
        shape = (len(inputs), self.states)
        start = np.zeros(shape) if state is None else _doubles(state)
        if start.shape != shape or inputs.shape[1:] != (self.inputs,):
            raise ValueError(
                f"The tape takes {self.states} states and {self.inputs} inputs for each sample, "
                f"got the shapes {start.shape} and {inputs.shape}."
            )
        return state is None, start, _doubles(inputs)


def _doubles(array: Doubles) -> Doubles:
    return np.ascontiguousarray(array, np.float64)
