"""The prediction and Jacobian of a model that is called once on a batch."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._tensors import readable
from ..filter.covariance.blocks import Blocks
from ..filter.covariance.factored import Factored, LayerFactors
from ..filter.rows import Implicit, scale_rows
from . import arguments, entries, nodes
from .arguments import Call
from .cells import check_features
from .functional import Differentiator, normalises_batches, per_sample
from .gaps import cleaned, finite_samples, masked
from .layout import Layout
from .program import Function
from .recorded import Build, Recorded
from .traces import uncompiled, without_trace

JACOBIAN_BYTES = 2**27  # a larger H is made and used a piece at a time


class Linear(NamedTuple):
    shape: tuple[int, ...]  # of the model's output
    prediction: Tensor
    jacobian: Tensor | Implicit


class Deferred(Implicit):
    """Rows that are computed when they are needed, a few samples at a time."""

    def __init__(
        self, compute: Callable[[slice], Tensor], samples: int, rows: int, reference: Tensor
    ) -> None:
        self.compute, self.samples = compute, samples
        self.chunk = max(1, JACOBIAN_BYTES * samples // (8 * rows * len(reference)))
        self.scale = reference.new_ones(rows)

    def pieces(self) -> Iterator[Tensor]:
        done = 0
        for start in range(0, self.samples, self.chunk):
            H = self.compute(slice(start, start + self.chunk)).to(self.scale)
            scale, done = self.scale[done : done + len(H)], done + len(H)
            yield scale_rows(H, scale * H.sum(1).isfinite())

    def row_sizes(self) -> Tensor:
        return torch.zeros_like(self.scale)

    def scaled(self, scale: Tensor) -> "Deferred":
        self.scale = scale
        return self


def is_too_large(samples: int, rows: int, layout: Layout) -> bool:
    return samples > 1 and 8 * rows * layout.size > JACOBIAN_BYTES


def check_width(x: Tensor, width: int) -> None:
    if x.shape[-1:] != (width,):
        raise ValueError(
            f"The model takes {width} features but the inputs have shape {tuple(x.shape)}. Give "
            f"inputs shaped (samples, {width})."
        )


def _on_table(run: Function, x: Tensor) -> tuple[Tensor, ...]:
    """Run a stock module on (samples, inputs). Its output is shaped after x, and NaN where x is."""
    table = x.view(-1, x.shape[-1])
    y, *rest = run(table)
    y = y.view(len(table), -1)
    # Zero times an input that is not finite is NaN.
    return y.addmm(table, x.new_zeros(x.shape[-1], y.shape[1])).view(*x.shape[:-1], -1), *rest


def _stock_output(build: Build, weights: Sequence[Tensor], x: Tensor) -> tuple[Tensor, ...]:
    return _on_table(lambda table: (build(weights)(table),), x)


def _stock_rows(build: Build, weights: Sequence[Tensor], x: Tensor) -> tuple[Tensor, ...]:
    return _on_table(partial(per_sample, lambda model, _, row: model(row), build, weights, None), x)


def _stock_factors(build: Build, weights: Sequence[Tensor], x: Tensor) -> tuple[Tensor, ...]:
    return _on_table(partial(nodes.factors, build, weights), x)


class ModuleCall:
    """Any module. A tuple of inputs is its arguments, and a dict its keywords.

    A stock module runs as a recording, in P's dtype. Any other runs as itself, in its own.
    """

    def __init__(self, model: nn.Module, layout: Layout) -> None:
        model = uncompiled(model)
        self.model, self.layout = model, layout
        self.recorded = Recorded(model, layout)
        self.differentiate = Differentiator(model, layout)
        self._latest = Call(model)
        self._places: tuple[Callable[[], object], object, list[nodes.Place] | None]
        self._places = lambda: None, None, None  # for which P and layers, and the answer

    def split(self, inputs: Any) -> tuple[Call, list[Tensor]]:
        """A way to call the model, which has a `key`, and the tensors that have a row per sample.

        `pure` and `factored` take a batch to be from the latest split.
        """
        dtype = self.layout.parameters[0].dtype
        call, batch = arguments.split(self.model, inputs, self.layout.device, dtype)
        if call.spec is None and not batch[0].is_floating_point() and self.recorded.stock():
            batch = [batch[0].to(dtype)]  # it has no layer that takes labels
        self._latest = call
        return call, batch

    def __call__(self, inputs: Any, target_rows: int | None) -> Linear:
        """`target_rows` is the target's first dimension, to tell a batch from one bare sample."""
        return self.linearize(*self.split(inputs), target_rows)

    def linearize(self, call: Call, batch: Sequence[Tensor], target_rows: int | None) -> Linear:
        """The same, for inputs that are split already."""
        if self._is_stock(call, batch) and (linear := self._replayed(batch[0])):
            return linear
        finite = _finite_samples(batch)
        if finite is None:
            return self._differentiated(call, batch)
        return self._without(call, batch, finite, target_rows)

    def pure(self, batch: Sequence[Tensor]) -> Function | None:
        """`(*batch) -> (output, H)` in P's dtype, on the live weights, for a compiler to trace.

        It is the same object while the module, the call's key and the shapes stay. None if the
        samples cannot be differentiated one by one.
        """
        call = self._latest
        if self._is_stock(call, batch):
            return self.recorded.function(_stock_rows, batch)
        return self.differentiate.pure(call.forward, call.key, batch)

    def factored(self, batch: Sequence[Tensor], P: Blocks) -> Linear | None:
        """With H left as factors. None unless P's blocks are the nodes of the linear layers.

        A module that is not stock has to run before it shows whether each layer is used once. If
        not, H is a matrix. Off the host such a module gives None: the check would have to wait.
        """
        call, stock = self._latest, self._is_stock(self._latest, batch)
        layers = nodes.trained_layers(self.model, self.layout)
        if (places := self.places(P)) is None:
            return None
        parts: Sequence[Tensor] | None
        if stock and (replay := self.recorded.function(_stock_factors, batch)):
            output, *parts = replay(*batch)
        elif batch and readable(batch[0]) and _finite_samples(batch) is None:
            live = self.differentiate.run(call.forward, batch)
            output = live.detach().to(self.layout.dtype)
            parts = (
                entries.linear_factors(live, layers) if live.ndim == 2 and live.numel() else None
            )
            if parts is None:
                H = self.differentiate.of_output(call.forward, live, batch)[1]
                return Linear(tuple(output.shape), output, H)
            parts = [part.to(output.dtype) for part in parts]
        else:
            return None
        pairs = zip(parts[::2], parts[1::2], places, strict=True)
        factors = [LayerFactors(u, slopes, *place) for u, slopes, place in pairs]
        return Linear(tuple(output.shape), output, Factored(factors, self.layout.size))

    def places(self, P: Blocks) -> list[nodes.Place] | None:
        """Where P has each linear layer's nodes. None unless those are all its blocks."""
        layers = nodes.trained_layers(self.model, self.layout)
        weights = [(id(layer.weight), id(layer.bias)) for layer in layers]
        if self._places[0]() is not P or self._places[1] != weights:
            self._places = weakref.ref(P), weights, nodes.places(layers, self.layout, P)
        return self._places[2]

    def as_table(self, call: Call, batch: Sequence[Tensor]) -> Tensor | None:
        """A stock module's inputs as (samples, features): it takes any leading dimensions."""
        return batch[0].reshape(-1, batch[0].shape[-1]) if self._is_stock(call, batch) else None

    def sequences(self, u: Tensor) -> Tensor:
        """A (streams, time, ...) batch, checked if the module is stock, which takes no labels."""
        stock = self.recorded.stock()
        if stock is None or not stock.recurrent:
            return u
        check_features(u.shape[2:], stock.inputs)
        return u if u.is_floating_point() else u.to(self.layout.parameters[0].dtype)

    def _is_stock(self, call: Call, batch: Sequence[Tensor]) -> bool:
        """A whole sequence is not recorded: each length would need a long recording of its own."""
        stock = self.recorded.stock() if call.spec is None else None
        if stock is None or stock.recurrent:
            return False
        check_width(batch[0], stock.inputs)
        return batch[0].numel() > 0

    def _replayed(self, x: Tensor) -> Linear | None:
        stock = self.recorded.stock()
        assert stock is not None
        samples = x.numel() // stock.inputs
        if not is_too_large(samples, samples * stock.outputs, self.layout):
            if not (replay := self.recorded.function(_stock_rows, [x])):
                return None
            output, H = replay(x)
            return Linear(tuple(output.shape), output, H)
        table = x.reshape(samples, -1)
        if not self.recorded.function(_stock_rows, [table[:2]]):
            return None

        def compute(part: slice, recipe: Callable[..., tuple[Tensor, ...]] = _stock_rows) -> Tensor:
            replay = self.recorded.function(recipe, [table[part]])
            assert replay is not None
            return replay(table[part])[-1]

        rows = Deferred(compute, samples, samples * stock.outputs, self.layout.p0)
        parts = [slice(start, start + rows.chunk) for start in range(0, samples, rows.chunk)]
        output = torch.cat([compute(part, _stock_output) for part in parts])
        return Linear((*x.shape[:-1], stock.outputs), output.view(*x.shape[:-1], -1), rows)

    def _differentiated(self, call: Call, batch: Sequence[Tensor]) -> Linear:
        samples = len(batch[0]) if batch else 0
        H: Tensor | Implicit
        if is_too_large(samples, samples, self.layout) and self.differentiate.is_valid_for(
            call.forward, [x[:4] for x in batch]
        ):
            with torch.no_grad():
                output = call(*batch)

            def compute(part: slice) -> Tensor:
                return self.differentiate(call.forward, [x[part] for x in batch])[1]

            H = Deferred(compute, samples, output.numel(), self.layout.p0)
        else:
            output, H = self.differentiate(call.forward, batch)
        return Linear(tuple(output.shape), output.to(self.layout.dtype), H)

    def _without(
        self, call: Call, batch: Sequence[Tensor], finite: Tensor, target_rows: int | None
    ) -> Linear:
        """Keep bad samples out of the model: they would spoil the other rows, and its buffers."""
        left = int(finite.sum()) if readable(finite) else None
        if left == 1 and normalises_batches(self.model):  # one sample has no batch statistics
            finite, left = torch.zeros_like(finite), 0
        if left and target_rows in (None, len(finite)):
            output, H = self.differentiate(call.forward, [x[finite] for x in batch])
            if output.shape[:1] == (left,):
                prediction = H.new_full((len(finite), *output.shape[1:]), torch.nan)
                prediction[finite] = output.to(H)
                rows = H.new_zeros(len(finite), output[0].numel(), H.shape[1])
                rows[finite] = H.view(len(output), -1, H.shape[1])
                return Linear(tuple(prediction.shape), prediction, rows.flatten(0, 1))
        linearize = partial(self._differentiated, call, cleaned(batch))
        # The zeros are not data, so running statistics must not learn from them.
        spoiled = left is not None and left < len(finite)
        linear = without_trace(self.model, linearize) if spoiled else linearize()
        return linear._replace(prediction=masked(linear.prediction, finite))


def _finite_samples(batch: Sequence[Tensor]) -> Tensor | None:
    """Which samples are finite. None if they are all known to be."""
    reals = [x for x in batch if x.is_floating_point() and x.numel()]
    if all(readable(x) and abs(x.sum().item()) < torch.inf for x in reals):
        return None
    return finite_samples(reals)
