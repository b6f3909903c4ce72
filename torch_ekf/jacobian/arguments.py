"""The user's inputs, as tensors with a row for each sample and a way to call the model on them."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from . import inputs as data
from .functional import Model


class Call:
    """`call(*batch)` is the model's prediction. It holds the arguments that are not per sample.

    Without a `spec`, the model takes the batch as its arguments, and nothing else.
    """

    def __init__(
        self,
        model: nn.Module,
        spec: pytree.TreeSpec | None = None,
        leaves: Sequence[Any] = (),
        batched: Sequence[int] = (),
    ) -> None:
        self.model, self.spec, self.batched = model, spec, tuple(batched)
        self.leaves = [None if i in batched else leaf for i, leaf in enumerate(leaves)]

    def __call__(self, *batch: Tensor) -> Tensor:
        return self.forward(self.model, None, *batch)

    def forward(self, model: Model, state: None, *batch: Tensor) -> Tensor:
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

    @property
    def is_plain(self) -> bool:
        """Whether no argument is an object that could change while `key` stays the same."""
        return all(
            leaf is None or isinstance(leaf, (int, float, str, Tensor)) for leaf in self.leaves
        )

    @property
    def key(self) -> Hashable:
        """Equal for two calls that pass the same things in the same places, the batch aside."""
        if self.spec is None:
            return None
        return str(self.spec), self.batched, *map(_key_of, self.leaves)


class _Same:
    """Compares by identity. It holds its object, so that no other can get that `id`."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held


def _key_of(leaf: object) -> tuple[object, object]:
    if leaf is None or isinstance(leaf, (int, float, str)):
        return type(leaf), leaf
    return _Same(leaf), leaf._version if isinstance(leaf, Tensor) else None


def split(
    model: nn.Module, inputs: Any, device: torch.device, dtype: torch.dtype
) -> tuple[Call, list[Tensor]]:
    """A tuple of inputs is the model's arguments, and a dict its keywords."""
    if type(inputs) is Tensor or data.is_data(inputs):
        inputs = data.tensor(inputs, "inputs", device, dtype)
        if inputs.ndim:
            return Call(model), [inputs]
    leaves, spec = pytree.tree_flatten(
        inputs if isinstance(inputs, (tuple, list, dict)) else (inputs,)
    )
    leaves = [data.tensor(v, "inputs", device, dtype) if data.is_data(v) else v for v in leaves]
    sized = [i for i, v in enumerate(leaves) if isinstance(v, Tensor) and v.ndim]
    batched = [i for i in sized if len(leaves[i]) == len(leaves[sized[0]])]
    return Call(model, spec, leaves, batched), [leaves[i] for i in batched]
