"""Telling whether a tape is still true of its model."""

from operator import attrgetter

import torch
from torch import Tensor, nn

from ...jacobian.tape import Tape
from ...jacobian.tape.snapshot import Snapshot

_KIND = attrgetter("__class__", "dtype", "shape", "requires_grad", "_backward_hooks")


class Guard:
    """Watches the model, and the tensors whose addresses or values a tape has built in."""

    def __init__(self, model: nn.Module, parameters: list[Tensor], tape: Tape) -> None:
        self._snapshot = Snapshot(model)
        read = (*parameters, *(leaf.tensor for leaf in tape.leaves), *tape.pinned)
        self._tensors = [*{id(tensor): tensor for tensor in read}.values()]
        self._held = self._facts()
        self._pinned = [(tensor, tensor.clone()) for tensor in tape.pinned]

    def _facts(self) -> list[object]:
        tensors = self._tensors
        return [*map(Tensor.data_ptr, tensors), *map(Tensor.stride, tensors), *map(_KIND, tensors)]

    def is_current(self) -> bool:
        return (
            self._snapshot.is_current()
            and self._facts() == self._held
            and (not self._pinned or all(torch.equal(*pair) for pair in self._pinned))
        )
