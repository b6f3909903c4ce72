"""Static rows and sub-sequences of a record, behind one interface for the PyTorch peers."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..tasks import Task


class _WashedOut(nn.Module):
    """Runs from the zero state, and drops the outputs that still depend on it."""

    def __init__(self, model: nn.Module, washout: int) -> None:
        super().__init__()
        self.model, self.washout = model, washout

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)[0][:, self.washout :]


class Batches:
    """Pairs `(x, y)` such that `network(x)` predicts `y`.

    A sub-sequence is `washout` samples that are not scored, then `length` that are. `dtype` also
    converts the model: float32 is quicker wherever its precision is enough.
    """

    def __init__(self, task: Task, model: nn.Module, dtype: str, washout: int, length: int) -> None:
        precision = getattr(torch, dtype)
        self.network = model.to(precision)
        self._x, self._y = task.inputs.to(precision), task.targets.to(precision)
        self._length = length
        if task.recurrent:
            self.network = _WashedOut(model, washout)
            self._x = self._x.unfold(0, washout + length, 1).mT
            self._y = self._y[washout:].unfold(0, length, 1).mT

    def whole(self) -> tuple[Tensor, Tensor]:
        """Every row, or the sub-sequences whose scored parts tile the record."""
        return self._x[:: self._length].contiguous(), self._y[:: self._length].contiguous()

    def shuffled(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Endless mini-batches of one size, drawn from every row or starting point in turn."""
        size = min(size, len(self._x))
        while True:
            order = torch.randperm(len(self._x))
            for start in range(0, len(order) - size + 1, size):
                chosen = order[start : start + size]
                yield self._x[chosen], self._y[chosen]


def samples_in(x: Tensor) -> int:
    return x.numel() // x.shape[-1]
