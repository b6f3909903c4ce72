"""Fast free-run simulation of a `StateSpace`, since each curve scores hundreds of snapshots."""

import numba
import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torch_ekf.nn import StateSpace

# Keeps a state that the first outputs barely reveal near zero; about the plants' noise level.
_STATE_PRIOR = 1e-3


def free_run(model: StateSpace, u: Tensor, first_outputs: Tensor) -> Tensor:
    """Simulate (time, inputs) from the initial state that best explains `first_outputs`."""
    weights = [p.detach().numpy() for p in model.parameters()]
    inputs, known = u.numpy(), first_outputs.numpy()

    def residuals(state: np.ndarray) -> np.ndarray:
        error = _simulate(*weights, state, inputs[: len(known)]) - known
        # The solver refuses the non-finite errors of a model that has diverged.
        return np.append(np.nan_to_num(error, nan=1e6).clip(-1e6, 1e6), _STATE_PRIOR * state)

    state = least_squares(residuals, np.zeros(model.states), max_nfev=50).x
    return torch.from_numpy(_simulate(*weights, state, inputs))


@numba.njit
def _simulate(
    hidden_weight: np.ndarray,
    hidden_bias: np.ndarray,
    output_weight: np.ndarray,
    output_bias: np.ndarray,
    state: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    states, direct = len(state), hidden_weight.shape[1]
    y = np.empty((len(u), len(output_bias) - states))
    z = np.empty(output_weight.shape[1])
    both = np.empty(len(output_bias))
    for i in range(states):
        both[i] = state[i]
    for t in range(len(u)):
        for j in range(direct):
            z[j] = both[j] if j < states else u[t, j - states]
        for i in range(len(hidden_bias)):
            total = hidden_bias[i]
            for j in range(direct):
                total += hidden_weight[i, j] * z[j]
            z[direct + i] = np.tanh(total)
        for i in range(len(both)):
            total = output_bias[i]
            for j in range(len(z)):
                total += output_weight[i, j] * z[j]
            both[i] = total
        for i in range(y.shape[1]):
            y[t, i] = both[states + i]
    return y
