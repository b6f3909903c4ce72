"""Finding the state in which a record starts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._tensors import default_dtype, full_precision, has_values
from ..filter.covariance import tall
from ..filter.covariance.dense import Dense
from ..jacobian import graph
from ..jacobian import inputs as data
from ..jacobian.cells import StateShape
from ..jacobian.tape.snapshot import is_library_code
from ..jacobian.traces import evaluating

if TYPE_CHECKING:
    from ..cpu.tape.records import TapedRecord

Run = Callable[[Tensor, int], Tensor]
STATE_VARIANCE = 10.0
_ITERATIONS, _HALVINGS = 20, 8


def search_state(
    model: nn.Module, inputs: Any, targets: Any, p0: float = STATE_VARIANCE, compiled: bool = True
) -> Any:
    """What `estimate_state` returns."""
    p0 = _checks.number("p0", p0)
    weight = next(model.parameters(), torch.empty(0))
    with torch.inference_mode(False), full_precision(weight), evaluating(model, derivatives=True):
        u = model_inputs(model, inputs)
        y = data.tensor(targets, "targets", weight.device, default_dtype(weight.device))
        if u.ndim == 1 + u.is_floating_point():
            u, y = u[None], y[None]
        if u.ndim < 2 + u.is_floating_point() or u.shape[:2] != y.shape[:2] or 0 in u.shape:
            raise ValueError(
                f"inputs and targets must both be (time, features) or (batch, time, features), "
                f"with at least one sample; got {tuple(u.shape)} and {tuple(y.shape)}."
            )
        if not u.isfinite().all():
            raise ValueError("inputs holds NaN or infinity. Fill the gaps, or start after them.")
        shape = StateShape(model, u[0, 0])
        y = y[..., None] if y.ndim == 2 and shape.output_shape == (1,) else y
        if y.shape[2:] != shape.output_shape:
            raise ValueError(
                f"The model's outputs are shaped {shape.output_shape} at each time step but the "
                f"targets {tuple(y.shape[2:])}. Reshape the targets."
            )
        y = y.to(default_dtype(y.device))
        states = [_one_state(model, shape, *pair, p0, compiled) for pair in zip(u, y, strict=True)]
        return shape.unflatten(torch.stack(states))


def model_inputs(model: nn.Module, inputs: Any) -> Tensor:
    """A plain series is one feature. Integers are labels, unless the model takes none."""
    weight = next(model.parameters(), torch.empty(0))
    u = data.tensor(inputs, "inputs", weight.device, weight.dtype)
    embeds = any(isinstance(m, (nn.Embedding, nn.EmbeddingBag)) for m in model.modules())
    if not (u.is_floating_point() or embeds) and is_library_code(model):
        u = u.to(weight.dtype)
    return u[:, None] if u.ndim == 1 and u.is_floating_point() else u


def taped_record(model: nn.Module, u: Tensor) -> "TapedRecord | None":
    """A (time, inputs) record on the model's tape, if it is on the CPU and the model has one."""
    if not (has_values(u) and u.is_cpu):
        return None
    from ..cpu.tape.records import TapedRecord  # it imports numba

    return TapedRecord.of(model, u)


def _one_state(
    model: nn.Module, shape: StateShape, u: Tensor, y: Tensor, p0: float, compiled: bool
) -> Tensor:
    record = taped_record(model, u) if compiled else None
    if record is not None and record.carries_slopes():
        return most_likely_state(record.run, record.slope, y, record.states, p0)

    def run(state: Tensor, length: int) -> Tensor:
        return model(u[None, :length], shape.unflatten(state[None]))[0][0].to(y)

    def slope(state: Tensor, length: int) -> Tensor:
        with torch.enable_grad():
            leaf = state.clone().requires_grad_()
            return graph.jacobian(run(leaf, length), [leaf], state)

    return most_likely_state(run, slope, y, sum(shape.sizes), p0)


@torch.no_grad()
def most_likely_state(run: Run, slope: Run, y: Tensor, states: int, p0: float) -> Tensor:
    """`run(state, length)` is the start of the free run, and `slope` its Jacobian.

    The samples are taken in growing windows: a long run from a poor state has false minima.
    """
    x = y.new_zeros(states)
    prior = Dense(torch.full_like(x, p0))
    lengths = {min(len(y), max(4 * states, len(y) // 4)), len(y)}
    for length in sorted(lengths):
        x = _iterate(run, slope, y[:length], x, prior, p0)
    return x


def _iterate(run: Run, slope: Run, y: Tensor, x: Tensor, prior: Dense, p0: float) -> Tensor:
    known = y.isfinite()

    def cost(state: Tensor, error: Tensor, r: Tensor) -> Tensor:
        return error.square().sum() / r + state.square().sum() / p0

    error = (y - run(x, len(y)))[known]
    for _ in range(_ITERATIONS if known.any() else 0):
        H, r = slope(x, len(y))[known.flatten()], error.square().mean().clamp_min(1e-12)
        move = tall.condition_any(prior, H, error + H @ x, r.expand(len(H))).delta - x
        before = cost(x, error, r)
        for _ in range(_HALVINGS):
            tried = (y - run(x + move, len(y)))[known]
            after = cost(x + move, tried, r)
            if after < before:
                x, error = x + move, tried
                break
            move = move / 2
        if not after < before * (1 - 1e-4):
            break
    return x
