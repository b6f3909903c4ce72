"""The loop itself: reports, validation, early stopping and restarts."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from .. import _checks
from ..filter import costs, distributed
from ..jacobian.traces import evaluating
from ..optim import KalmanOptimizer
from ..optim.handle import Handle, Snapshot
from .diagnosis import check_free_run
from .history import History
from .tasks import RecurrentTask, StaticTask

Task = StaticTask | RecurrentTask
_REPORTS = 50
_CHECKED = 20  # time steps of the last free run for each filter step, so that it costs less


def fit(
    optimizer: KalmanOptimizer,
    inputs: Any,
    targets: Any,
    *,
    steps: int | None = None,
    epochs: float | None = None,
    weight: Any = None,
    batch_size: int | None = None,
    streams: int | None = None,
    trajectory: int | None = None,
    validation: tuple[Any, Any] | float | None = None,
    patience: int | None = None,
    restarts: int = 0,
    callback: Callable[[History], object] | None = None,
    progress: bool = True,
    generator: torch.Generator | None = None,
) -> History:
    """Train by calling `optimizer.update` on random batches, and return the learning curves.

    It tells the optimizer how long the run will be, so the default Q anneals. It reports about 50
    times a run; validation, `patience` and `callback` work by these reports. It warns of inputs in
    raw units, and of a recurrent model whose free run ends up worse than the targets' mean.

    Args:
        optimizer: Made from the module, or given `model=`.
        inputs: `(rows, features)`, or a tuple or dict of the model's arguments. Under
            `MultistreamEKF`: one record shaped `(time, features)`, a list of records, or an array
            shaped `(records, time, features)`. Frames and series serve as arrays.
        targets: To match.
        steps: The number of filter steps. Give this or `epochs`.
        epochs: The number of passes over the data.
        weight: Row weights, shaped as the targets or as their leading dimensions.
        batch_size: Rows in a step, for a static model. The default is 4. A regression of 300
            weights or more, given `epochs` and the default R and Q, takes up to 32 / outputs, as
            long as that leaves 200 steps in an epoch and in the run.
        streams: Streams in a step, under `MultistreamEKF`. The default is 16.
        trajectory: Time steps before the streams are drawn anew, priming included. The default
            is a quarter of the record, and at most 500.
        validation: `(inputs, targets)`, or the share of the data to hold out: random rows, or the
            end of each record. Records are scored in free run. The model and the optimizer are
            left as they were at the best report.
        patience: Stop after this many reports without a better validation loss.
        restarts: Train this many more times, from weights drawn by `reset_parameters`, and keep
            the best by validation loss, or else by the loss on the training data.
        callback: Called with the history after each report. Returning `True` stops the run.
        progress: Whether to show a progress bar.
        generator: The source of all draws. The default is torch's global generator.

    Examples:
        >>> u, y = ekf.data.nonlinear_plant(2000)
        >>> net = ekf.nn.StateSpace(1, 2, 1, 6)
        >>> history = ekf.fit(ekf.MultistreamEKF(net), u, y, steps=2000, progress=False)
        >>> history.loss[-1] < 0.1 * history.loss[0]
        True
    """
    if not isinstance(optimizer, KalmanOptimizer):
        raise TypeError(f"fit needs a torch_ekf optimizer, got {type(optimizer).__name__}.")
    handle = Handle(optimizer)
    if handle.model is None:
        raise RuntimeError(
            "fit needs the module. Make the optimizer from the module, as in GEKF(model), or pass "
            "model=model."
        )
    if (steps is None) == (epochs is None):
        raise ValueError("Give one of steps= and epochs=, to say how long to train.")
    if patience is not None and validation is None:
        raise ValueError(
            "patience needs validation: give data, or a share to hold out such as 0.2."
        )
    patience = None if patience is None else _checks.integer("patience", patience)
    restarts = _checks.integer("restarts", restarts, least=0)
    kind = RecurrentTask if handle.recurrent else StaticTask
    task: Task = kind(handle, inputs, targets, weight)
    held: Task | None = None
    if isinstance(validation, (tuple, list)) and len(validation) == 2:
        held = kind(handle, validation[0], validation[1], None)
    elif validation is not None:
        held = task.hold_out(
            _checks.number("validation, as a share,", validation, most=1), generator
        )
    passes = 0.0 if epochs is None else _checks.number("epochs", epochs)
    per_epoch = task.arrange(batch_size, streams, trajectory, passes)
    if steps is None:
        steps = math.ceil(passes * per_epoch)
    # Ranks may hold unequal data, but must take the same steps.
    steps = handle.largest(_checks.integer("steps", steps))
    handle.judge_inputs(task.all_inputs(), _column_names(inputs))
    _check_units(handle, task)

    hidden = not progress or distributed.rank() > 0
    with tqdm(total=steps * (restarts + 1), disable=hidden, unit="step") as bar:
        run = _Run(handle, handle.model, task, held, steps, patience, callback, generator, bar)
        history = run.best_of(restarts + 1) if restarts else run.train()
    if isinstance(task, RecurrentTask):
        with evaluating(handle.model), torch.random.fork_rng([]):
            runs = partial(task.free_runs, handle.model, _CHECKED * max(steps, 1000))
            check_free_run(runs, handle.cost in costs.SQUARED)
    return history


def _column_names(inputs: Any) -> list[str] | None:
    first = inputs[0] if isinstance(inputs, list) else inputs
    return [str(name) for name in first.columns] if hasattr(first, "columns") else None


def _check_units(handle: Handle, task: Task) -> None:
    targets = task.all_targets()
    if targets.is_floating_point():
        outputs = targets.shape[-1] if targets.ndim > 1 else 1
        for column in targets.reshape(-1, outputs).T.cpu():
            values = column[column.isfinite()].double()
            if len(values) > 1:
                handle.judge_targets(float(values.mean()), float(values.var()), outputs)


def _is_true(answer: Any) -> bool:
    """Only a boolean, of any library: a callback may return something else by accident."""
    return (answer.item() if getattr(answer, "shape", None) == () else answer) is True


@dataclass
class _Run:
    handle: Handle
    model: nn.Module
    task: Task
    held: Task | None
    steps: int
    patience: int | None
    callback: Callable[[History], object] | None
    generator: torch.Generator | None
    bar: tqdm

    def __post_init__(self) -> None:
        self.started = time.perf_counter()

    def best_of(self, starts: int) -> History:
        first = self.handle.snapshot()
        scores: list[float] = []
        best: tuple[History, Snapshot] | None = None
        for start in range(starts):
            if start:
                self.handle.restore(first)
                self._redraw()
            history = self.train()
            scores.append(min(history.validation) if self.held else self._score(self.task))
            if best is None or scores[-1] < min(scores[:-1]):
                best = history, self.handle.snapshot()
        assert best is not None
        self.handle.restore(best[1])
        best[0].restarts = scores
        return best[0]

    def train(self) -> History:
        history, best, waited = History(), None, 0
        with self.handle.planned(self.steps, self.task.priming):
            for done, loss in self._reports():
                history.steps.append(done)
                history.loss.append(loss)
                shown = {"loss": loss}
                if self.held is None:
                    history.best_step = done
                else:
                    shown["validation"] = score = self._score(self.held)
                    waited += 1
                    if best is None or score < min(history.validation):
                        best, history.best_step, waited = self.handle.snapshot(), done, 0
                    history.validation.append(score)
                history.seconds.append(time.perf_counter() - self.started)
                self.bar.set_postfix(shown, refresh=False)
                stopped = self.callback is not None and _is_true(self.callback(history))
                if stopped or (self.patience is not None and waited >= self.patience):
                    break
            if best is not None:
                self.handle.restore(best)
        return history

    def _reports(self) -> Iterator[tuple[int, float]]:
        """Train, and yield the steps done and the mean loss at each report."""
        done = reported = 0
        total: float | torch.Tensor = 0.0
        stops = [math.ceil(report * self.steps / _REPORTS) for report in range(1, _REPORTS + 1)]
        for count, loss in self.task.train(stops, self.generator):
            total, done = total + loss, done + count
            self.bar.update(count)
            if done * _REPORTS // self.steps > reported * _REPORTS // self.steps:
                yield done, float(total) / (done - reported)
                total, reported = 0.0, done

    def _score(self, task: Task) -> float:
        with evaluating(self.model):
            score = task.score(self.model)
        return self.handle.mean(score)  # so that all ranks decide alike

    def _redraw(self) -> None:
        """New values for the trained weights. They are drawn on a copy, so frozen ones stay."""
        trained, twin = self.handle.parameters(), copy.deepcopy(self.model).cpu()
        resets: list[Any] = [
            m.reset_parameters for m in twin.modules() if hasattr(m, "reset_parameters")
        ]
        if not resets:
            raise ValueError("restarts needs a model, or layers, with a reset_parameters method.")
        seed = int(torch.randint(2**62, (), generator=self.generator, device="cpu"))
        with torch.random.fork_rng([]), torch.no_grad():
            torch.default_generator.manual_seed(seed)
            for reset in reversed(resets):  # a module has the last word on its layers
                reset()
            for p, drawn in zip(self.model.parameters(), twin.parameters(), strict=True):
                if any(p is other for other in trained):
                    p.copy_(drawn)
        if self.handle.shared:
            distributed.broadcast([p.detach() for p in trained])
