"""Random stretches of recorded sequences, to be run side by side as streams."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from .. import _checks
from ..filter import distributed
from .records import Record, as_records, shortest_that_matters, warn_unused


class StreamSampler(IterableDataset[tuple[Tensor, Tensor]]):
    """Yields `(inputs, targets)`, each `(streams, trajectory, features)`, from random starts.

    Samples near the ends of a record are drawn about as often as the others. A stretch never
    spans two records. In a `DataLoader`, use `batch_size=None`. In a process group, each rank gets
    `streams` stretches of its own, even if all have the same seed.

    Args:
        inputs: One record shaped `(time, features)`, or a list of records of any lengths.
        targets: The same, with the same lengths.
        streams: Stretches in a batch.
        trajectory: Their length. The default is a quarter of the typical record, and at most 500.
            It shrinks to fit short records, unless they hold under 5% of the samples: those are
            left out, with a warning.
        batches: Batches in one pass. The default covers the data once.
        generator: The source of the starts. The default is torch's global generator.

    Examples:
        >>> u, y = ekf.data.nonlinear_plant(2000)
        >>> sampler = ekf.data.StreamSampler(u, y, streams=4, trajectory=100)
        >>> len(sampler), next(iter(sampler))[0].shape
        (5, torch.Size([4, 100, 1]))
    """

    def __init__(
        self,
        inputs: Any,
        targets: Any,
        streams: int = 8,
        trajectory: int | None = None,
        *,
        batches: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        self._records = as_records(inputs, targets)
        lengths = [len(record.inputs) for record in self._records]
        self.streams, self.generator = _checks.integer("streams", streams), generator
        if trajectory is None:
            trajectory = min(default_trajectory(lengths), shortest_that_matters(lengths))
            warn_unused(lengths, trajectory, f"shorter than trajectory={trajectory}")
            self._records = [r for r in self._records if len(r.inputs) >= trajectory]
            lengths = [length for length in lengths if length >= trajectory]
        self.trajectory = _checks.integer("trajectory", trajectory)
        if self.trajectory > min(lengths):
            raise ValueError(
                f"trajectory={trajectory} is longer than the shortest record, which has "
                f"{min(lengths)} samples. Shorten it, or leave that record out."
            )
        if batches is None:
            batches = math.ceil(sum(lengths) / (self.streams * self.trajectory))
        self.batches = _checks.integer("batches", batches)
        self._place = distributed.rank(), distributed.world_size()  # a spawned worker has no group

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        worker, generator, turns = get_worker_info(), self.generator, range(self.batches)
        if worker is not None:  # each worker has a copy of the generator, and would repeat it
            turns = turns[worker.id :: worker.num_workers]
            if generator is not None:
                seed = (generator.initial_seed() + worker.seed) % 2**63
                generator = torch.Generator().manual_seed(seed)
        place = self._place if distributed.world_size() == 1 else None
        for _ in turns:
            batch = draw_own(self._records, self.streams, self.trajectory, generator, place)
            yield batch.inputs, batch.targets


def draw_own(
    records: list[Record],
    streams: int,
    trajectory: int,
    generator: torch.Generator | None,
    place: tuple[int, int] | None = None,
) -> Record:
    """This rank's share of a batch drawn for all ranks. `place` is (rank, world size)."""
    rank, ranks = place or (distributed.rank(), distributed.world_size())
    u, y, weight = draw(records, streams * ranks, trajectory, generator)
    own = slice(rank * streams, (rank + 1) * streams)
    return Record(u[own], y[own], None if weight is None else weight[own])


def default_trajectory(lengths: list[int]) -> int:
    """Short records are run whole: they are likely to be separate experiments or sequences."""
    typical = sum(n * n for n in lengths) // sum(lengths)  # of the record that a sample is in
    return min(max(lengths), max(min(typical // 4, 500), 100))


def draw(
    records: list[Record], streams: int, trajectory: int, generator: torch.Generator | None
) -> Record:
    """One batch. A record that is too short is padded, and its padding has weight 0."""
    lengths = torch.tensor([len(r.inputs) for r in records], dtype=torch.float64, device="cpu")
    chosen = torch.multinomial(lengths, streams, True, generator=generator).tolist()
    places = torch.rand(streams, generator=generator, dtype=torch.float64, device="cpu").tolist()
    stretches = []
    for record, place in zip((records[i] for i in chosen), places, strict=True):
        length = len(record.inputs)
        # A stretch that would overhang an end is pushed back in, so the ends are not starved.
        start = max(0, min(int(place * length) - trajectory // 2, length - trajectory))
        stretches.append([p if p is None else p[start : start + trajectory] for p in record])
    pad = torch.nn.utils.rnn.pad_sequence
    inputs, targets, weights = zip(*stretches, strict=True)
    if weights[0] is None and len({len(u) for u in inputs}) > 1:
        weights = tuple(torch.ones(len(u), device=u.device) for u in inputs)
    weight = None if weights[0] is None else pad(list(weights), batch_first=True)
    return Record(pad(list(inputs), batch_first=True), pad(list(targets), batch_first=True), weight)
