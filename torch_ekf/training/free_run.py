"""Simulating a record, to score a recurrent model."""

from typing import Any

import torch
from torch import Tensor

from ..estimation import STATE_VARIANCE, estimate_state, most_likely_state
from ..jacobian import inputs as data
from ..jacobian.compiled import Compiled

_NUDGE = 1e-6


def free_run(model: Any, compiled: Compiled | None, u: Tensor, first: Tensor) -> Tensor:
    """The outputs for a (time, inputs) record, from the state that explains its `first` targets.

    A kernel is used if there is one: the module's loop over time would cost more than training.
    """
    network = compiled and compiled.network
    if not (
        compiled
        and network
        and u.shape[1:] == (network.inputs,)
        and first.shape[1:] == (network.outputs,)
    ):
        if not len(first):
            return model(u[None])[0][0]
        return model(u[None], estimate_state(model, u[: len(first)], first))[0][0]
    inputs = data.doubles(u)

    def run(state: Tensor, length: int) -> Tensor:
        return torch.from_numpy(compiled.simulate(inputs[:length], state.numpy()))

    def slope(state: Tensor, length: int) -> Tensor:
        nudges = _NUDGE * torch.eye(len(state), dtype=state.dtype)
        columns = [run(state + nudge, length) - run(state - nudge, length) for nudge in nudges]
        return torch.stack(columns, 2).flatten(0, 1) / (2 * _NUDGE)

    state = torch.zeros(network.states, dtype=torch.float64)
    if network.states:
        state = most_likely_state(run, slope, first.double(), network.states, STATE_VARIANCE)
    return run(state, len(inputs))
