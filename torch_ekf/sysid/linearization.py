"""A, B, C and D of a recurrent module at an operating point."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

_SETTLING, _ROUNDS, _AT_REST = 500, 30, 1e-9


class Linearization(NamedTuple):
    A: NDArray[np.float64]
    B: NDArray[np.float64]
    C: NDArray[np.float64]
    D: NDArray[np.float64]


def linearize(model: nn.Module, u: Tensor, x: Tensor | None, states: int) -> Linearization:
    """At the input `u` and the state `x`, or else the state at rest."""

    def step(x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        y, following = model(u[None, None], x[None])
        return following[0], y[0, 0]

    def slopes(x: Tensor) -> list[Tensor]:
        with torch.inference_mode(False):
            rows = torch.autograd.functional.jacobian(step, (x.clone(), u.clone()))
        return [block for row in rows for block in row]

    if x is None:
        with torch.no_grad():  # running finds the stable rest; Newton spares a slow plant's wait
            x = model(u.expand(1, _SETTLING, -1))[1][0]
            assert x is not None
            for _ in range(_ROUNDS):
                drift = step(x, u)[0] - x
                if drift.abs().max() <= max(_AT_REST, 100 * torch.finfo(x.dtype).eps):
                    break
                settling = torch.eye(states).to(x) - slopes(x)[0]
                move = torch.linalg.pinv(settling, rtol=1e-10) @ drift
                x = x + move / move.abs().max().clamp_min(1)
            else:
                warnings.warn(
                    "The plant does not come to rest under these inputs, so it is linearised at a "
                    "state on its way. Give `state`, or inputs that hold it still.",
                    RuntimeWarning,
                    stacklevel=3,
                )
    return Linearization(*(block.double().cpu().numpy() for block in slopes(x)))
