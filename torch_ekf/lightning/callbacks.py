"""Callbacks that log the filter's figures and watch it for divergence."""

from dataclasses import asdict
from typing import Any

import torch

from .. import _checks
from ..optim import KalmanOptimizer
from ..optim.handle import Handle
from ..training.monitor import DivergenceEvent, Monitor, Policy
from .bases import Callback, LightningModule, Trainer

_FIGURES = ("gain_norm", "covariance_norm", "step_norm", "nis", "r", "q")


def _filters(trainer: Trainer, callback: Callback) -> dict[str, KalmanOptimizer]:
    """The trainer's Kalman optimizers, by the name that they are logged under."""
    found = {i: o for i, o in enumerate(trainer.optimizers) if isinstance(o, KalmanOptimizer)}
    if not found:
        kinds = ", ".join(type(o).__name__ for o in trainer.optimizers) or "none"
        raise TypeError(
            f"{type(callback).__name__} needs a torch_ekf optimizer, but configure_optimizers "
            f"returned {kinds}. Return one, or remove the callback."
        )
    return {"ekf" if len(found) == 1 else f"ekf{i}": o for i, o in found.items()}


def _log_step(trainer: Trainer) -> int:
    """The step under which Lightning files this batch's own `self.log` values."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def _write(trainer: Trainer, figures: dict[str, float]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(figures, step=_log_step(trainer))
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in figures.items()})


class GainNormLogger(Callback):
    """Logs the last filter step's figures to every logger, and to `trainer.callback_metrics`.

    The keys are `ekf/gain_norm`, `ekf/covariance_norm`, `ekf/step_norm`, `ekf/nis`, `ekf/r` and
    `ekf/q`. With several parameter groups, the norms and q also appear as `ekf/<group>/...`,
    under the group's `"name"` or as `group0`, `group1`. Several filters are `ekf0`, `ekf1`, by
    their place among the optimizers. A logged step costs one more sweep of P; others cost nothing.

    Args:
        every_n_steps: The default is the trainer's `log_every_n_steps`.

    Examples:
        >>> callbacks = [ekf.lightning.GainNormLogger(every_n_steps=10)]
    """

    def __init__(self, every_n_steps: int | None = None) -> None:
        self.every_n_steps = (
            None if every_n_steps is None else _checks.integer("every_n_steps", every_n_steps)
        )
        self._clocks: dict[str, int] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clocks = {name: Handle(o).clock for name, o in _filters(trainer, self).items()}

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        every = self.every_n_steps or trainer.log_every_n_steps  # type: ignore[attr-defined]
        figures: dict[str, float] = {}
        due = every and (_log_step(trainer) + 1) % every == 0
        for name, optimizer in _filters(trainer, self).items():
            before, self._clocks[name] = self._clocks[name], Handle(optimizer).clock
            if due and before != self._clocks[name]:  # no step is taken while rows accumulate
                figures |= _figures(name, optimizer)
        if figures:
            _write(trainer, figures)


def _figures(name: str, optimizer: KalmanOptimizer) -> dict[str, float]:
    stats, groups = optimizer.stats, optimizer.param_groups
    figures = {f"{name}/{key}": stats[key] for key in _FIGURES}
    if len(groups) > 1:
        for index, (group, own) in enumerate(zip(groups, stats.groups, strict=True)):
            label = group.get("name", f"group{index}")
            figures |= {f"{name}/{label}/{key}": value for key, value in own.items()}
    return figures


class DivergenceMonitor(Callback):
    """Runs a [`Monitor`][torch_ekf.Monitor] after each training batch.

    Each event is warned about, kept in `events`, saved in checkpoints, and logged as
    `ekf/divergence/<cause>`, whose value is the filter step.

    Args:
        action: `"warn"`, `"stop"` or `"rollback"`.
        **options: The other keywords of `Monitor`.

    Examples:
        >>> monitor = ekf.lightning.DivergenceMonitor("rollback", r_factor=100)
        >>> monitor.events
        []
    """

    def __init__(self, action: str = "warn", **options: Any) -> None:
        self._policy = Policy(action, **options)
        self._monitors: dict[str, Monitor] = {}
        self._loaded: dict[str, Any] = {}

    @property
    def events(self) -> list[DivergenceEvent]:
        """The events of the latest run, including those from before it was resumed."""
        return [event for monitor in self._monitors.values() for event in monitor.events]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # This is the first hook after a checkpoint's optimizer state has been restored.
        filters, options = _filters(trainer, self), asdict(self._policy)
        self._monitors = {name: Monitor(o, **options) for name, o in filters.items()}
        for name in self._loaded.keys() & self._monitors.keys():
            self._monitors[name].load_state_dict(self._loaded[name])
        self._loaded = {}

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        for name, monitor in self._monitors.items():
            if event := monitor.check():
                _write(trainer, {f"{name}/divergence/{event.cause}": float(event.step)})
            trainer.should_stop |= monitor.should_stop

    def state_dict(self) -> dict[str, Any]:
        return {name: monitor.state_dict() for name, monitor in self._monitors.items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._loaded = state_dict
