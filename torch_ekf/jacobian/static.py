"""The prediction and Jacobian of a model that is called once on a batch."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._tensors import Array, as_tensor, on_host
from ..filter.rows import Implicit, scale_rows
from . import inputs as data
from .compiled import Compiled
from .functional import Differentiator, normalises_batches
from .layered import Layered
from .layout import Layout
from .traces import without_trace

JACOBIAN_BYTES = 2**27  # a larger H is made and used a piece at a time


class Linear(NamedTuple):
    shape: tuple[int, ...]  # of the model's output
    prediction: Array
    jacobian: Array


class Deferred(Implicit):
    """Rows that are computed when they are needed, a few samples at a time."""

    def __init__(
        self, compute: Callable[[slice], Array], samples: int, rows: int, reference: Tensor
    ) -> None:
        self.compute, self.samples = compute, samples
        self.chunk = max(1, JACOBIAN_BYTES * samples // (8 * rows * len(reference)))
        self.scale = reference.new_ones(rows)

    def pieces(self) -> Iterator[Tensor]:
        done = 0
        for start in range(0, self.samples, self.chunk):
            H = as_tensor(self.compute(slice(start, start + self.chunk))).to(self.scale)
            scale, done = self.scale[done : done + len(H)], done + len(H)
            yield scale_rows(H, scale * H.sum(1).isfinite())

    def row_sizes(self) -> Tensor:
        return torch.zeros_like(self.scale)

    def scaled(self, scale: Tensor) -> "Deferred":
        self.scale = scale
        return self


def _too_large(samples: int, rows: int, layout: Layout) -> bool:
    return samples > 1 and 8 * rows * layout.size > JACOBIAN_BYTES


def of_network(source: Compiled | Layered, x: Tensor, layout: Layout, plan: Any) -> Linear:
    """A stack of linear layers. With a `plan` from `Layered.node_plan`, H is left factored."""
    shape, width = x.shape, source.network.inputs
    if not shape or shape[-1] != width:
        raise ValueError(
            f"The model takes {width} features but the inputs have shape {tuple(shape)}. Give "
            f"inputs shaped (samples, {width})."
        )
    table: Array = data.doubles(x) if isinstance(source, Compiled) else x.to(layout.dtype)
    table, shape = table.reshape(-1, width), (*shape[:-1], source.outputs)  # type: ignore[assignment]
    rows = len(table) * source.outputs
    if isinstance(source, Layered) and plan is not None:
        return Linear(shape, *source.factored(table, plan))
    if not _too_large(len(table), rows, layout):
        return Linear(shape, *source.static(table))
    H = Deferred(lambda part: source.static(table[part])[1], len(table), rows, layout.p0)
    parts = [source.static(table[i : i + H.chunk], False)[0] for i in range(0, len(table), H.chunk)]
    return Linear(shape, torch.cat([as_tensor(part) for part in parts]).to(layout.p0), H)


class ModuleCall:
    """Any module. A tuple of inputs is its arguments, and a dict its keywords."""

    def __init__(self, model: nn.Module, layout: Layout, compiled: bool) -> None:
        self.model, self.layout = model, layout
        self.differentiate = Differentiator(model, layout, self._forward, compiled)
        self.leaves: list[Any] = []
        self.batched: list[int] = []
        self.spec: Any = None

    def _forward(self, model: Any, state: None, *batch: Tensor) -> Tensor:
        if self.spec is None:
            output = model(*batch)
        else:
            leaves = list(self.leaves)
            for place, x in zip(self.batched, batch, strict=True):
                leaves[place] = x
            given = pytree.tree_unflatten(leaves, self.spec)
            output = model(**given) if isinstance(given, dict) else model(*given)
        output = output[0] if isinstance(output, (tuple, list)) else output  # (y, state)
        if not isinstance(output, Tensor):
            raise TypeError(
                f"The model returned {type(output).__name__}, not a tensor. Pick the prediction "
                "out yourself and pass it to observe()."
            )
        return output

    def _batch(self, inputs: Any) -> list[Tensor]:
        """The tensors that have a row per sample. The rest are kept for `_forward`."""
        device, dtype = self.layout.device, self.layout.parameters[0].dtype
        single = data.is_data(inputs)
        if single and (x := data.tensor(inputs, "inputs", device, dtype)).ndim > 1:
            self.spec = None
            return [x]
        leaves, self.spec = pytree.tree_flatten((x,) if single else inputs)
        if not single and not isinstance(inputs, (tuple, list, dict)):
            leaves, self.spec = pytree.tree_flatten((inputs,))
        self.leaves = [
            data.tensor(v, "inputs", device, dtype) if data.is_data(v) else v for v in leaves
        ]
        sized = [i for i, v in enumerate(self.leaves) if isinstance(v, Tensor) and v.ndim]
        self.batched = [i for i in sized if len(self.leaves[i]) == len(self.leaves[sized[0]])]
        return [self.leaves[i] for i in self.batched]

    def __call__(self, inputs: Any, target_rows: int | None) -> Linear:
        """`target_rows` is the target's first dimension, to tell a batch from one bare sample."""
        try:
            batch = self._batch(inputs)
            finite = _finite_samples(batch)
            if finite is None:
                return self._linearize(batch)
            return self._without(batch, finite, target_rows)
        finally:
            self.leaves = []

    def _linearize(self, batch: Sequence[Tensor]) -> Linear:
        samples = len(batch[0]) if batch else 0
        if _too_large(samples, samples, self.layout) and self.differentiate.is_valid_for(
            [x[:4] for x in batch]
        ):
            with torch.no_grad():
                output = self._forward(self.model, None, *batch)
            leaves = self.leaves

            def compute(part: slice) -> Tensor:
                self.leaves = leaves
                return self.differentiate([x[part] for x in batch])[1]

            H: Array = Deferred(compute, samples, output.numel(), self.layout.p0)
        else:
            output, H, _ = self.differentiate(batch)
        return Linear(tuple(output.shape), output.to(self.layout.dtype), H)

    def _without(self, batch: Sequence[Tensor], finite: Tensor, target_rows: int | None) -> Linear:
        """Keep bad samples out of the model: they would spoil the other rows, and its buffers."""
        left = int(finite.sum()) if on_host(finite) else None
        if left == 1 and normalises_batches(self.model):  # one sample has no batch statistics
            finite, left = torch.zeros_like(finite), 0
        if left and target_rows in (None, len(finite)):
            output, H, _ = self.differentiate([x[finite] for x in batch])
            if output.shape[:1] == (left,):
                prediction = H.new_full((len(finite), *output.shape[1:]), torch.nan)
                prediction[finite] = output.to(H)
                rows = H.new_zeros(len(finite), output[0].numel(), H.shape[1])
                rows[finite] = H.view(len(output), -1, H.shape[1])
                return Linear(tuple(prediction.shape), prediction, rows.flatten(0, 1))
        cleaned = [x.nan_to_num(0, 0, 0) if x.is_floating_point() else x for x in batch]
        linearize = partial(self._linearize, cleaned)
        # The zeros are not data, so running statistics must not learn from them.
        spoiled = left is not None and left < len(finite)
        shape, prediction, H = without_trace(self.model, linearize) if spoiled else linearize()
        good = (
            finite.view(-1, *[1] * (len(shape) - 1)) if shape[:1] == finite.shape else finite.all()
        )
        return Linear(shape, prediction.where(good, torch.nan), H)


def _finite_samples(batch: Sequence[Tensor]) -> Tensor | None:
    """Which samples are finite. None if they are all known to be."""
    reals = [x for x in batch if x.is_floating_point() and x.numel()]
    if all(on_host(x) and abs(x.sum().item()) < torch.inf for x in reals):
        return None
    return torch.stack([x.isfinite().reshape(len(x), -1).all(1) for x in reals]).all(0)
