"""Recorded sequences as a `LightningDataModule`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .. import _checks
from .._tensors import moved
from ..data import StreamSampler
from ..data.records import as_records
from .bases import LightningDataModule, empty_hook

Batch = tuple[Tensor, Tensor]


class StreamDataModule(LightningDataModule):
    """Random streams for training; whole records, one a batch, for validation and testing.

    A training batch is `(inputs, targets)`, each `(streams, trajectory, features)`. It depends
    only on the seed, its number and the rank, so a run resumes exactly, even in mid-epoch. Two
    ranks with 4 streams each get the 8 streams that one process would.

    Args:
        inputs: One record shaped `(time, features)`, or a list of records.
        targets: To match.
        streams: Streams on each rank.
        trajectory: As for `StreamSampler`.
        batches: Batches in an epoch. The default covers the data once on each rank.
        validation: `(inputs, targets)`. Every rank scores all of it.
        test: The same, for `trainer.test` and `trainer.predict`.
        seed: Of the draws.

    Examples:
        >>> u, y = ekf.data.nonlinear_plant(2000)
        >>> data = ekf.lightning.StreamDataModule(u, y, streams=4, trajectory=100)
        >>> next(iter(data.train_dataloader()))[0].shape
        torch.Size([4, 100, 1])
    """

    def __init__(
        self,
        inputs: Any,
        targets: Any,
        streams: int = 8,
        trajectory: int | None = None,
        *,
        batches: int | None = None,
        validation: tuple[Any, Any] | None = None,
        test: tuple[Any, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        sampler = StreamSampler(inputs, targets, streams, trajectory, batches=batches)
        self._train = _Streams(sampler, _checks.integer("seed", seed, least=0))
        self._validation, self._test = _whole("validation", validation), _whole("test", test)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name in ("trainer", "_validation") and getattr(self, "_validation", True) is None:
            # Lightning skips validation if this hook is its own.
            vars(self)["val_dataloader"] = empty_hook(self, "val_dataloader")

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Records are often float64, which some devices lack."""
        return pytree.tree_map_only(Tensor, lambda part: moved(part, device), batch)

    def train_dataloader(self) -> "_Streams":
        return self._train

    def val_dataloader(self) -> "_Records | None":
        return self._validation

    def test_dataloader(self) -> "_Records":
        if self._test is None:
            raise ValueError("There is nothing to test or predict on. Give test=(inputs, targets).")
        return self._test

    def predict_dataloader(self) -> "_Records":
        return self.test_dataloader()

    def state_dict(self) -> dict[str, int]:
        return self._train.state_dict()

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._train.load_state_dict(state_dict)


class _Streams:
    """A loader that knows how many batches it has given. Lightning checkpoints such loaders."""

    def __init__(self, sampler: StreamSampler, seed: int) -> None:
        self.streams, self.seed, self.drawn = sampler, seed, 0

    def __len__(self) -> int:
        return len(self.streams)

    def __iter__(self) -> Iterator[Batch]:
        for _ in range(len(self)):
            mixed = np.random.SeedSequence([self.seed, self.drawn]).generate_state(1)
            self.streams.generator = torch.Generator().manual_seed(int(mixed[0]))
            self.drawn += 1
            yield next(iter(self.streams))

    def state_dict(self) -> dict[str, int]:
        return {"seed": self.seed, "drawn": self.drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.seed, self.drawn = state["seed"], state["drawn"]


class _Records:
    """Not a `DataLoader`, which Lightning would split over the ranks and pad with repeats."""

    def __init__(self, inputs: Any, targets: Any) -> None:
        self.batches = [(r.inputs[None], r.targets[None]) for r in as_records(inputs, targets)]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)


def _whole(name: str, pair: tuple[Any, Any] | None) -> _Records | None:
    if pair is not None and not (isinstance(pair, (tuple, list)) and len(pair) == 2):
        raise TypeError(f"{name} must be a pair (inputs, targets), got {type(pair).__name__}.")
    return None if pair is None else _Records(*pair)
