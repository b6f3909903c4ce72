"""Any recurrent module, with its state seen as one (streams, states) tensor."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._tensors import has_values
from .functional import Differentiator
from .layout import Layout
from .traces import without_trace

_CONTRACT = "A recurrent model has forward(x, state=None) -> (y, state), with x and y batch first."


class StateShape:
    """Flattens a model's state, which may be a nest of tensors with the batch in any dimension."""

    def __init__(self, model: nn.Module, sample: Tensor) -> None:
        """`sample` is one time step of one stream."""
        _refuse_time_major(model)
        (y, two), (_, three) = (_probe(model, sample.expand(n, 1, *sample.shape)) for n in (2, 3))
        if y.shape[:2] != (2, 1):
            raise ValueError(f"{_CONTRACT} For 2 streams and 1 time step, y was {tuple(y.shape)}.")
        self.output_shape = tuple(y.shape[2:])
        parts, self.spec = pytree.tree_flatten(two)
        self.axes, self.shapes = [], []  # type: list[int], list[tuple[int, ...]]
        for a, b in zip(parts, pytree.tree_leaves(three), strict=True):
            real = isinstance(a, Tensor) and a.is_floating_point()
            axes = [i for i in range(a.ndim) if a.shape[i] != b.shape[i]] if real else []
            if len(axes) != 1 or a.shape[axes[0]] != 2:
                raise ValueError(
                    f"{_CONTRACT} Each part of the state must be a real tensor with one batch "
                    "dimension."
                )
            self.axes.append(axes[0])
            self.shapes.append(tuple(a.movedim(axes[0], 0).shape[1:]))
        self.sizes = [part.numel() // 2 for part in parts]
        self.dtype = parts[0].dtype

    def flatten(self, state: Any) -> Tensor:
        parts = zip(pytree.tree_leaves(state), self.axes, self.sizes, strict=True)
        return torch.cat([p.movedim(axis, 0).reshape(p.shape[axis], n) for p, axis, n in parts], 1)

    def unflatten(self, flat: Tensor | None) -> Any:
        if flat is None:
            return None
        parts = zip(flat.to(self.dtype).split(self.sizes, 1), self.axes, self.shapes, strict=True)
        leaves = [
            p.reshape(len(p), *shape).movedim(0, axis).contiguous() for p, axis, shape in parts
        ]
        return pytree.tree_unflatten(leaves, self.spec)


def _refuse_time_major(model: nn.Module) -> None:
    if isinstance(model, nn.RNNBase) and not model.batch_first:
        raise ValueError(f"{_CONTRACT} Make the {type(model).__name__} with batch_first=True.")
    for name, layer in model.named_modules():
        if isinstance(layer, nn.RNNBase) and layer.bidirectional:
            raise ValueError(
                f"The layer {name or type(layer).__name__!r} is bidirectional, so it cannot run "
                "one time step at a time. Train it on whole sequences with GEKF or DEKF."
            )


def _probe(model: nn.Module, x: Tensor) -> tuple[Tensor, Any]:
    """A call that leaves no trace in the model's buffers or the random generator."""
    with torch.no_grad(), torch.random.fork_rng([]):
        result = without_trace(model, lambda: model.eval()(x.contiguous()))
    if not (isinstance(result, (tuple, list)) and len(result) == 2 and result[1] is not None):
        raise TypeError(
            f"{_CONTRACT} This one returned no state. Train a static model with GEKF or DEKF."
        )
    return result[0], result[1]


def _check_stepping(model: nn.Module, shape: StateShape, sample: Tensor) -> None:
    """The filter feeds a model one time step at a time, and differentiates through its state."""
    x = sample.expand(2, 3, *sample.shape).clone()
    if x.is_floating_point():
        x.copy_(torch.arange(x.numel(), device=x.device).view(x.shape).cos())
    with torch.no_grad():
        whole, again = (model.eval()(x.clone())[0] for _ in range(2))
        first, state = model(x[:, :1].clone())
    leaf = shape.flatten(state).clone().requires_grad_()
    with torch.enable_grad():
        rest, after = model(x[:, 1:].clone(), shape.unflatten(leaf * 1))
        detached = not shape.flatten(after).requires_grad
    miss, size = (torch.cat([first, rest.detach()], 1) - whole).norm(), whole.norm()
    if torch.equal(whole, again) and miss > max(0.01, 4 * torch.finfo(whole.dtype).eps) * size:
        raise ValueError(
            f"{type(model).__name__} gives other outputs when a sequence is fed to it in pieces, "
            "as the filter does. Whatever it remembers, such as the past inputs of a convolution, "
            "must be in its state. Or train it on whole sequences with GEKF or DEKF."
        )
    if detached:
        warnings.warn(
            f"The state that {type(model).__name__} returns has no gradient, so RTRL cannot see "
            "through time. If it is detached, take out the detach(): the filter keeps no graph.",
            RuntimeWarning,
            stacklevel=2,
        )


class ModuleCell:
    """`Layered.cell` and `Layered.window` for any module. A `fresh` state is the model's own."""

    def __init__(self, model: nn.Module, layout: Layout, sample: Tensor, compiled: bool) -> None:
        self.shape, self.layout = StateShape(model, sample), layout
        if has_values(sample):
            with torch.random.fork_rng([]):
                without_trace(model, lambda: _check_stepping(model, self.shape, sample))
        self.states = sum(self.shape.sizes)
        self._step = Differentiator(model, layout, self._one_step, compiled)
        self._run = Differentiator(model, layout, self._last_output, compiled)
        self.model = model

    def _one_step(self, model: Any, state: Tensor | None, u: Tensor) -> Tensor:
        y, after = self._call(model, u[:, None], state)
        return torch.cat([self.shape.flatten(after), y.reshape(len(u), -1)], 1)

    def _last_output(self, model: Any, _: None, u: Tensor, state: Tensor | None = None) -> Tensor:
        return self._call(model, u, state)[0][:, -1].reshape(len(u), -1)

    def _call(self, model: Any, u: Tensor, state: Tensor | None) -> Any:
        return model(u) if state is None else model(u, self.shape.unflatten(state))

    def cell(self, state: Tensor, u: Tensor, fresh: bool) -> tuple[Tensor, Tensor, Tensor]:
        value, H, by_state = self._step([u], None if fresh else state.to(self.shape.dtype))
        if by_state is None:
            by_state = H.new_zeros(*value.shape, self.states)
        return value.to(H), by_state, H.reshape(*value.shape, -1)

    def window(self, state: Tensor, window: Tensor, fresh: bool) -> tuple[Tensor, Tensor, Tensor]:
        u = window.transpose(0, 1).contiguous()
        prediction, H, _ = self._run([u] if fresh else [u, state])
        with torch.no_grad():
            second = self._one_step(self.model, None if fresh else state, window[0])
        return second[:, : self.states].to(H), prediction.to(H), H
