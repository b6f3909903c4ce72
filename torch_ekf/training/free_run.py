"""The free run of a recurrent model, from the state that its first targets show."""

from typing import Any

import torch
from torch import Tensor

from ..jacobian import inputs as data
from ..jacobian.compiled import Compiled
from .state_search import STATE_VARIANCE, most_likely_state, search_state

_NUDGE = 1e-6


def free_run(model: Any, compiled: Compiled | None, u: Tensor, first: Tensor | None) -> Tensor:
    """The outputs for a (time, inputs) record, from the state that explains its `first` targets."""
    first = first if first is not None and len(first) else None
    if compiled is not None and first is not None and first.ndim == 1:
        first = first[:, None]
    if (
        compiled is None
        or u.shape[1:] != (compiled.network.inputs,)
        or (first is not None and first.shape[1:] != (compiled.outputs,))
    ):  # the module will say what is wrong with a shape
        if first is None:
            return model(u[None])[0][0]
        return model(u[None], search_state(model, u[: len(first)], first))[0][0]
    inputs = data.doubles(u)

    def run(state: Tensor, length: int) -> Tensor:
        return torch.from_numpy(compiled.simulate(inputs[:length], state.numpy()))

    def slope(state: Tensor, length: int) -> Tensor:
        nudges = _NUDGE * torch.eye(len(state), dtype=state.dtype)
        columns = [run(state + nudge, length) - run(state - nudge, length) for nudge in nudges]
        return torch.stack(columns, 2).flatten(0, 1) / (2 * _NUDGE)

    states = compiled.network.states
    state = torch.zeros(states, dtype=torch.float64, device="cpu")
    if states and first is not None:
        state = most_likely_state(run, slope, first.detach().to(state), states, STATE_VARIANCE)
    return run(state, len(inputs))
