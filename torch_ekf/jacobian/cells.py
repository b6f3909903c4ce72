"""Any recurrent module, with its state seen as one (streams, states) tensor."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._tensors import has_values
from .functional import Build, Differentiator, Model, per_sample
from .layout import Layout
from .program import Function
from .recorded import Recipe, Recorded
from .recurrences import unfused
from .traces import uncompiled, without_trace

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
        return None if flat is None else self.nest(flat.to(self.dtype))

    def nest(self, flat: Tensor) -> Any:
        """As `unflatten`, but in the dtype of `flat`."""
        parts = zip(flat.split(self.sizes, 1), self.axes, self.shapes, strict=True)
        leaves = [
            p.reshape(p.shape[0], *shape).movedim(0, axis).contiguous() for p, axis, shape in parts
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
    with torch.no_grad(), torch.random.fork_rng([]), unfused(model):
        result = without_trace(model, lambda: model.eval()(x.contiguous()))
    if not (isinstance(result, (tuple, list)) and len(result) == 2 and result[1] is not None):
        raise TypeError(
            f"{_CONTRACT} This one returned no state. Train a static model with GEKF or DEKF."
        )
    return result[0], result[1]


def check_stepping(model: nn.Module, shape: StateShape, sample: Tensor) -> None:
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


def _as_cell(value: Tensor, H: Tensor, by_state: Tensor) -> tuple[Tensor, ...]:
    return value.to(H.dtype), by_state, H.reshape(*value.shape, -1)


def _cell_from(step: Function) -> Function:
    return lambda state, u: _as_cell(*step(u, state))


def _window_from(step: Function, run: Function) -> Function:
    def function(state: Tensor, window: Tensor) -> tuple[Tensor, ...]:
        second = step(window[0], state)[0]  # a compiler drops its Jacobians
        return second[:, : state.shape[1]], *run(window.transpose(0, 1), state)

    return function


def check_features(features: tuple[int, ...], inputs: int) -> None:
    if features != (inputs,):
        advice = "Give each record a column for each of the inputs."
        raise ValueError(
            f"inputs must be shaped (streams, time, {inputs}), but a time step has shape "
            f"{tuple(features)}. {advice if features else 'For one record, pass u[None].'}"
        )


class ModuleCell:
    """The derivatives of a recurrent module, in P's dtype. `sample` is one step of one stream.

    A `fresh` state is zeros that stand for the model's own initial state. A stock module runs as
    a recording, in P's dtype, and takes integers as numbers. Any other runs as itself.
    """

    def __init__(self, model: nn.Module, layout: Layout, sample: Tensor) -> None:
        model = uncompiled(model)
        self.model, self.layout, self.recorded = model, layout, Recorded(model, layout)
        self.dtype = next(model.parameters(), layout.parameters[0]).dtype
        stock = self._stock(sample.shape)
        sample = self._own(sample)
        self.shape = StateShape(model, sample)
        if has_values(sample) and not stock:
            with torch.random.fork_rng([]), unfused(model):
                without_trace(model, lambda: check_stepping(model, self.shape, sample))
        self.states, self.output_shape = sum(self.shape.sizes), self.shape.output_shape
        self._step = Differentiator(model, layout)
        self._run = Differentiator(model, layout)
        self._cell_from, self._window_from = lru_cache(_cell_from), lru_cache(_window_from)

    def cell(self, state: Tensor, u: Tensor, fresh: bool) -> tuple[Tensor, ...]:
        """One time step's [next state, outputs], and its Jacobians by state and by weights.

        They are (streams, rows), (streams, rows, states) and (streams, rows, weights).
        """
        if replay := self._replay(self._stock_cell, state, u, u.shape[1:]):
            return replay(state, u)
        start = None if fresh else state
        value, H, *by_state = self._step(self._one_step, [self._own(u)], start)
        return _as_cell(value, H, H.new_zeros(*value.shape, self.states) if fresh else by_state[0])

    def window(self, state: Tensor, window: Tensor, fresh: bool) -> tuple[Tensor, ...]:
        """Run (time, streams, inputs). Gives the state one step on, the last output, and its H."""
        if replay := self._replay(self._stock_window, state, window, window.shape[2:]):
            return replay(state, window)
        u = self._own(window).transpose(0, 1).contiguous()
        last, H = self._run(self._last_output, [u] if fresh else [u, state])
        with torch.no_grad(), unfused(self.model):
            second = self._one_step(self.model, None if fresh else state, u[:, 0])
        return second[:, : self.states].to(H), last.to(H), H

    def pure_cell(self, state: Tensor, u: Tensor) -> Function | None:
        """`cell`, not fresh, as a function of (state, u) that a compiler can trace.

        It reads the live weights, and is the same object while the module and the shapes stay.
        None if the streams cannot be differentiated one by one.
        """
        if replay := self._replay(self._stock_cell, state, u, u.shape[1:]):
            return replay
        step = self._step.pure(self._one_step, None, [u], state)
        return step and self._cell_from(step)

    def pure_window(self, state: Tensor, window: Tensor) -> Function | None:
        """`window` in the same way, as a function of (state, window)."""
        if replay := self._replay(self._stock_window, state, window, window.shape[2:]):
            return replay
        run = self._run.pure(self._last_output, None, [window.transpose(0, 1), state])
        step = self._step.pure(self._one_step, None, [window[0]], state)
        return run and step and self._window_from(step, run)

    def _stock(self, features: tuple[int, ...]) -> bool:
        stock = self.recorded.stock()
        if stock is None or not stock.recurrent:
            return False
        check_features(features, stock.inputs)
        return True

    def _replay(
        self, recipe: Recipe, state: Tensor, u: Tensor, features: tuple[int, ...]
    ) -> Function | None:
        return self.recorded.function(recipe, [state, u]) if self._stock(features) else None

    def _own(self, u: Tensor) -> Tensor:
        return u.to(self.dtype) if u.is_floating_point() or self.recorded.stock() else u

    def _stock_cell(
        self, build: Build, weights: Sequence[Tensor], state: Tensor, u: Tensor
    ) -> tuple[Tensor, ...]:
        return _as_cell(*per_sample(self._one_step, build, weights, state, u))

    def _stock_window(
        self, build: Build, weights: Sequence[Tensor], state: Tensor, window: Tensor
    ) -> tuple[Tensor, ...]:
        second = self._one_step(build(weights), state, window[0])[:, : self.states]
        u = window.transpose(0, 1)
        return second, *per_sample(self._last_output, build, weights, None, u, state)

    def _one_step(self, model: Model, state: Tensor | None, u: Tensor) -> Tensor:
        y, after = self._call(model, u[:, None], state)
        return torch.cat([self.shape.flatten(after), y.reshape(len(u), -1)], 1)

    def _last_output(self, model: Model, _: None, u: Tensor, state: Tensor | None = None) -> Tensor:
        return self._call(model, u, state)[0][:, -1].reshape(len(u), -1)

    def _call(self, model: Model, u: Tensor, state: Tensor | None) -> Any:
        if isinstance(model, nn.Module) and model is not self.model:  # a copy, in P's dtype
            return model(u, None if state is None else self.shape.nest(state))
        u = u.to(self.dtype) if u.is_floating_point() else u
        return model(u) if state is None else model(u, self.shape.unflatten(state))
