"""How `fit` batches and scores its data: static rows, or recurrent records."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from ..data.records import Record, as_records, shortest_that_matters, warn_unused, without_gaps
from ..data.sampler import default_trajectory, draw_own
from ..filter import costs, distributed
from ..jacobian import inputs as data
from ..jacobian.functional import normalises_batches
from ..nn.standardized import fill_gaps
from ..optim.handle import Handle
from .diagnosis import Run
from .free_run import free_run

Stretch = tuple[int, float | Tensor]  # filter steps, and the sum of their losses
_STRETCH = 2**20  # numbers of the data that are gathered for one call
_SCORED_ROWS, _SETTLING, _CHECKED_RECORDS = 4096, 50, 16
_SMALL_BATCH, _MOST_ROWS, _LARGE_MODEL, _LEAST_STEPS = 4, 32, 300, 200


def _mean_loss(handle: Handle, parts: Iterator[Run]) -> float:
    """Over (prediction, target, weight) parts. A prediction that is not finite scores infinity."""
    total, count = 0.0, 0.0
    for prediction, target, weight in parts:
        target, weight = handle.tables(tuple(prediction.shape), target, weight)
        prediction = prediction.to(target).reshape(target.shape)
        if not prediction.isfinite().all():
            return math.inf
        sums = costs.loss_sums(handle.cost, prediction, target, weight)
        total, count = total + float(sums[0]), count + float(sums[1])
    if not count:
        raise ValueError("The validation data has no finite target to score. Give more of it.")
    return total / count


def _summable(loss: Tensor) -> float | Tensor:
    """On a GPU, it is not read until the next report."""
    return loss.item() if loss.is_cpu else loss


def _as_reals(x: Tensor, column: bool = False) -> Tensor:
    x = x if x.is_floating_point() else x.cpu().double()
    return x[:, None] if column and x.ndim == 1 else x


def _fitted(target: Tensor, cost: str, output_shape: tuple[int, ...] | None) -> Tensor:
    """A plain series of targets is the one column of a model with one output."""
    return (
        _as_reals(target, True) if output_shape == (1,) and cost not in costs.LOGISTIC else target
    )


class StaticTask:
    """Independent rows, shuffled anew for each epoch."""

    priming = None

    def __init__(self, handle: Handle, inputs: Any, targets: Any, weight: Any) -> None:
        self.handle, self.keys = handle, list(inputs) if isinstance(inputs, dict) else None
        parts = inputs.values() if self.keys else [inputs] if data.is_data(inputs) else inputs
        self.inputs = [data.tensor(part, "inputs", None) for part in parts]
        self.targets = data.tensor(targets, "targets", None)
        self.weight = None if weight is None else data.tensor(weight, "weight", None)
        shapes = [
            tuple(t.shape) for t in (*self.inputs, self.targets, self.weight) if t is not None
        ]
        if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(
                f"The inputs, targets and any weight are shaped {shapes}. They must have the same "
                "number of rows, at least one. For a list of sequences, use MultistreamEKF."
            )
        self.batch_size = 1
        plain_series = self.targets.ndim == 1 and handle.cost not in costs.LOGISTIC
        if plain_series or any(x.ndim == 1 or not x.is_floating_point() for x in self.inputs):
            self._conform()

    def _conform(self) -> None:
        """Integers may be indices or numbers, and a series a column: see what the model takes."""
        assert self.handle.model is not None
        for form in (lambda x: x, _as_reals, partial(_as_reals, column=True)):
            output = data.try_out(
                self.handle.model, self._arguments([form(x[:3]) for x in self.inputs])
            )
            if isinstance(output, Tensor):
                self.inputs = [form(x) for x in self.inputs]
                self.targets = _fitted(self.targets, self.handle.cost, output.shape[1:])
                return

    def arrange(
        self, batch_size: int | None, streams: int | None, trajectory: int | None, epochs: float
    ) -> int:
        """Take the batching options, and return the number of steps in an epoch."""
        if streams is not None or trajectory is not None:
            raise ValueError("streams and trajectory are for MultistreamEKF. Here, use batch_size.")
        size = self._quickest_batch(epochs) if batch_size is None else batch_size
        self.batch_size = _checks.integer("batch_size", size)
        return math.ceil(len(self.targets) / self.batch_size)

    def _quickest_batch(self, epochs: float) -> int:
        """The rows of a step share one pass over P, but also one linearization.

        So a larger batch pays only where P is large, and the steps stay many. `epochs` is 0 for a
        run given in steps, which a larger batch would only lengthen.
        """
        handle = self.handle
        if (
            handle.cost not in costs.SQUARED
            or handle.minds_batch_size
            or handle.shared  # the ranks' batches add up already
            or sum(p.numel() for p in handle.parameters()) < _LARGE_MODEL
        ):
            return _SMALL_BATCH
        by_data = int(min(epochs, 1) * len(self.targets) / _LEAST_STEPS)
        return max(_SMALL_BATCH, min(by_data, _MOST_ROWS // max(1, self.targets[0].numel())))

    def all_inputs(self) -> Any:
        return self._arguments(self.inputs)

    def all_targets(self) -> Tensor:
        return self.targets

    def hold_out(self, share: float, generator: torch.Generator | None) -> "StaticTask":
        """Split off a random share of the rows."""
        order = torch.randperm(len(self.targets), generator=generator, device="cpu")
        count = max(1, round(share * len(order)))
        if count >= len(order):
            raise ValueError("validation leaves no rows to train on. Hold out a smaller share.")
        held = StaticTask(self.handle, *self._rows(order[:count]))
        vars(self).update(vars(StaticTask(self.handle, *self._rows(order[count:]))))
        return held

    def _arguments(self, parts: list[Tensor]) -> Any:
        if self.keys:
            return dict(zip(self.keys, parts, strict=True))
        return parts[0] if len(parts) == 1 else tuple(parts)

    def _rows(self, rows: Tensor) -> tuple[Any, Tensor, Tensor | None]:
        weight = None if self.weight is None else self.weight[rows]
        return self._arguments([x[rows] for x in self.inputs]), self.targets[rows], weight

    def train(self, stops: Sequence[int], generator: torch.Generator | None) -> Iterator[Stretch]:
        """Take `stops[-1]` steps, in stretches that end at each of the `stops` or sooner."""
        size, done, order = self.batch_size, 0, torch.empty(0)
        most = _STRETCH // (size * sum(x[0].numel() for x in (*self.inputs, self.targets))) + 1
        for stop in stops:
            while done < stop:
                order = order if len(order) else self._shuffled(generator)
                steps = min(stop - done, most, math.ceil(len(order) / size))
                rows, width = order[: steps * size], size
                if len(order) % size == 1 < size < len(order) and self._needs_two_rows():
                    steps = min(steps, len(order) // size - 1)  # the last row joins the last batch
                    rows, width = (order[: steps * size], size) if steps else (order, size + 1)
                order, steps = order[len(rows) :], max(steps, 1)
                yield from self._steps(rows, width)
                done += steps

    def _needs_two_rows(self) -> bool:
        assert self.handle.model is not None
        return normalises_batches(self.handle.model)

    def _shuffled(self, generator: torch.Generator | None) -> Tensor:
        order = torch.randperm(len(self.targets), generator=generator, device="cpu")
        if self.handle.shared:  # ranks with one seed must not take the same rows
            return order.roll(distributed.rank() * len(order) // distributed.world_size())
        return order

    def _steps(self, rows: Tensor, size: int) -> Iterator[Stretch]:
        total = self.handle.update_in_batches(*self._rows(rows), size)
        if total is not None:
            yield math.ceil(len(rows) / size), total
            return
        for batch in rows.split(size):
            inputs, targets, weight = self._rows(batch)
            yield 1, _summable(self.handle.optimizer.update(inputs, targets, weight=weight))

    def score(self, model: nn.Module) -> float:
        def parts() -> Iterator[Run]:
            finite = [x.isfinite().reshape(len(x), -1).all(1).cpu() for x in self.inputs]
            for rows in torch.stack(finite).all(0).nonzero()[:, 0].split(_SCORED_ROWS):
                inputs, target, weight = self._rows(rows)
                yield data.prediction(model, inputs), target, weight

        return _mean_loss(self.handle, parts())


class RecurrentTask:
    """Records, from which streams are drawn at random."""

    def __init__(self, handle: Handle, inputs: Any, targets: Any, weight: Any) -> None:
        self.handle, self.records = handle, as_records(inputs, targets, weight)
        self.streams = self.trajectory = self.priming = 0
        u = self.records[0].inputs
        if not all(
            r.inputs.is_floating_point() and r.targets.is_floating_point() for r in self.records
        ):
            assert handle.model is not None
            output = data.try_out(handle.model, u[None, :3])
            if output is None or u.is_floating_point():  # they are numbers, not indices
                self.records = [r._replace(inputs=_as_reals(r.inputs, True)) for r in self.records]
                output = data.try_out(handle.model, self.records[0].inputs[None, :3])
            shape = None if output is None else output.shape[2:]
            self.records = [
                r._replace(targets=_fitted(r.targets, handle.cost, shape)) for r in self.records
            ]

    def arrange(
        self, batch_size: int | None, streams: int | None, trajectory: int | None, epochs: float
    ) -> int:
        if batch_size is not None:
            raise ValueError("Under MultistreamEKF the batch is the streams. Use streams=.")
        lengths = [len(record.inputs) for record in self.records]
        priming = self.handle.priming
        if trajectory is None:
            trajectory = max(default_trajectory(lengths), min(4 * (priming or 0), max(lengths)))
        self.streams = 16 if streams is None else _checks.integer("streams", streams)
        self.trajectory = _checks.integer("trajectory", trajectory)
        if self.trajectory > max(lengths):
            raise ValueError(
                f"trajectory={trajectory} is longer than the longest record, which has "
                f"{max(lengths)} samples. Shorten it, or leave it out."
            )
        shortest = min(self.trajectory, shortest_that_matters(lengths))
        self.priming = min(shortest // 5, 100) if priming is None else priming
        if self.priming >= self.trajectory:
            raise ValueError(
                f"priming={priming} leaves nothing of a trajectory of {trajectory} samples to "
                "learn from. Lower it, or leave it out."
            )
        warn_unused(lengths, self.priming + 1, f"no longer than priming={self.priming}")
        return math.ceil(sum(lengths) / self.streams)

    def all_inputs(self) -> Tensor:
        return torch.cat([record.inputs for record in self.records])[None]

    def all_targets(self) -> Tensor:
        return torch.cat([record.targets for record in self.records])

    def hold_out(self, share: float, generator: torch.Generator | None) -> "RecurrentTask":
        """Split off the end of each record."""
        held = RecurrentTask(
            self.handle,
            [r.inputs for r in self.records],
            [r.targets for r in self.records],
            None,
        )
        cuts = [len(r.inputs) - max(1, round(share * len(r.inputs))) for r in self.records]
        if min(cuts) < 1:
            raise ValueError("validation leaves nothing of a record to train on. Hold out less.")
        pairs = list(zip(self.records, cuts, strict=True))
        held.records = [Record(*(p if p is None else p[cut:] for p in r)) for r, cut in pairs]  # type: ignore[arg-type]
        self.records = [Record(*(p if p is None else p[:cut] for p in r)) for r, cut in pairs]  # type: ignore[arg-type]
        return held

    def train(self, stops: Sequence[int], generator: torch.Generator | None) -> Iterator[Stretch]:
        """Take `stops[-1]` steps, a trajectory at a time."""
        steps, place = stops[-1], None if self.handle.shared else (0, 1)
        while steps > 0:
            u, y, weight = draw_own(self.records, self.streams, self.trajectory, generator, place)
            end = min(u.shape[1], self.priming + steps)
            count = self.handle.largest(max(0, end - self.priming))  # the longest sets the pace
            if count:
                weight = None if weight is None else weight[:, :end]
                loss = self.handle.optimizer.update(u[:, :end], y[:, :end], weight=weight)
                yield count, count * _summable(loss)
                steps -= count

    def score(self, model: nn.Module) -> float:
        """The free run of each record, after a start from which the state is estimated."""
        return _mean_loss(self.handle, (self._run(model, record, True) for record in self.records))

    def free_runs(self, model: nn.Module, samples: int, settled: bool) -> Iterator[Run]:
        """Of the longest records, for about so many samples in all."""
        for record in sorted(self.records, key=lambda r: -len(r.inputs))[:_CHECKED_RECORDS]:
            if samples > 0:
                u, y, weight = record
                start = Record(
                    u[:samples], y[:samples], None if weight is None else weight[:samples]
                )
                output, target, weight = self._run(model, start, settled)
                target, weight = self.handle.tables(tuple(output.shape), target, weight)
                yield output.to(target).reshape(target.shape), target, weight
                samples -= len(u)

    def _run(self, model: nn.Module, record: Record, settled: bool) -> Run:
        (u, y, weight), handle = record, self.handle
        start = min(_SETTLING, len(u) // 4)
        given = y[:start] if settled and handle.cost in costs.SQUARED else y[:0]
        weight = without_gaps(u[None], None if weight is None else weight[None])
        u = data.tensor(u, "inputs", handle.device, handle.parameters()[0].dtype)
        output = free_run(model, handle.compiles, fill_gaps(model, u), given)
        return output[None, start:], y[None, start:], None if weight is None else weight[:, start:]
