"""Telling whether a tape is still true of its model."""

from operator import attrgetter

import torch
from torch import Tensor, nn

from ..._tensors import formed_as
from ...jacobian.tape import Tape
from ...jacobian.tape.snapshot import Snapshot

_KIND = attrgetter("__class__", "dtype", "shape", "requires_grad")
_HOOKS = attrgetter("_backward_hooks")


class Guard:
    """Watches the model, and the tensors whose addresses or values a tape has built in."""

    def __init__(self, model: nn.Module, parameters: list[Tensor], tape: Tape) -> None:
        self._snapshot = Snapshot(model)
        read = (*parameters, *(leaf.tensor for leaf in tape.leaves), *tape.pinned)
        self._tensors = [*{id(tensor): tensor for tensor in read}.values()]
        self._held_places, self._held_forms = self._places(), self._forms()
        self._surely_alike = formed_as(*self._tensors)
        self._pinned = [(tensor, tensor.clone()) for tensor in tape.pinned]

    def _places(self) -> list[object]:
        return [*map(Tensor.data_ptr, self._tensors), *map(_HOOKS, self._tensors)]

    def _forms(self) -> list[object]:
        return [*map(Tensor.stride, self._tensors), *map(_KIND, self._tensors)]

    def is_current(self) -> bool:
        return (
            self._snapshot.is_current()
            and self._places() == self._held_places
            and (self._surely_alike(*self._tensors) or self._forms() == self._held_forms)
            and (not self._pinned or all(torch.equal(*pair) for pair in self._pinned))
        )
