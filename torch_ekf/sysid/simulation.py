"""The free run of a recurrent model over a record."""

from typing import Any

import torch
from torch import Tensor, nn

from ..jacobian import inputs as data
from ..jacobian.cells import StateShape
from ..jacobian.tape.snapshot import is_library_code
from ..jacobian.traces import evaluating
from ..training.free_run import free_run
from ..training.state_search import model_inputs


def simulate(model: nn.Module, inputs: Any, first_targets: Any = None) -> Tensor:
    r"""Run a recurrent model over one record, from its inputs alone.

    $$x_{t+1} = f(x_t, u_t), \qquad y_t = g(x_t, u_t)$$

    The model runs in evaluation mode and without gradients, at one forward pass a time step. On a
    CPU, a model that can be traced runs on its tape, which spares a Python loop over time.

    Args:
        model: Any module with `forward(x, state=None) -> (y, state)`.
        inputs: `(time, inputs)`, or a plain series.
        first_targets: The first few measured outputs, `(samples, outputs)`. They set $x_0$, as in
            `estimate_state`. Without them, the model starts from its own initial state.

    Returns:
        The outputs, `(time, outputs)`, with the model's dtype and device.

    Examples:
        >>> net, u = ekf.nn.StateSpace(1, 2, 1, 4), torch.randn(200, 1)
        >>> y = net(u[None], torch.tensor([[1.0, -1.0]]))[0][0]
        >>> torch.allclose(ekf.simulate(net, u, y[:50]), y, atol=1e-3)
        True
    """
    weight = next(model.parameters(), torch.empty(0))
    u = model_inputs(model, inputs)
    if u.ndim < 1 + u.is_floating_point() or not len(u):
        raise ValueError(
            f"inputs must be one record shaped (time, features), got {tuple(u.shape)}."
        )
    if not u.isfinite().all():
        raise ValueError("inputs holds NaN or infinity. Fill the gaps, or simulate between them.")
    first = None if first_targets is None else data.tensor(first_targets, "first_targets", None)
    if first is not None and not (first.ndim and len(first) <= len(u)):
        raise ValueError(
            f"first_targets must be (samples, outputs), for at most the {len(u)} samples of the "
            f"inputs; got {tuple(first.shape)}."
        )
    width = getattr(model, "inputs", None) if is_library_code(model) else None
    if isinstance(width, int) and u.shape[1:] != (width,):
        raise ValueError(f"inputs must be one record shaped (time, {width}), got {tuple(u.shape)}.")
    with evaluating(model):
        if not u.is_cpu:  # on the CPU, tracing does this
            StateShape(model, u[0])  # refuses a model that is not recurrent
        output = free_run(model, True, u, first)
    return output.to(weight.dtype)
