"""A `LightningModule` around any static or recurrent model."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .. import _checks
from ..data.records import without_gaps
from ..filter import costs
from ..jacobian import inputs as data
from ..nn.standardized import fill_gaps, takes_state
from ..optim import GEKF, KalmanOptimizer, MultistreamEKF
from ..optim.handle import Handle
from .bases import LightningModule
from .options import FilterOptions

_WASHOUT = 50


class KalmanModule(LightningModule):
    """Trains `model` with one `optimizer.update` a batch, and logs `train_loss`.

    A batch is `(inputs, targets)` or `(inputs, targets, weight)`, as `update` takes them.
    Validation and testing log the cost as `val_loss` and `test_loss`; a recurrent model runs
    free from its initial state. If the trainer knows how many batches it will run, the module
    calls `set_horizon`, as `fit` does.

    Args:
        model: Static, or recurrent with `forward(x, state=None) -> (y, state)`.
        optimizer: A class, or any function of the model that returns a Kalman optimizer. The
            default is `MultistreamEKF` if `forward` takes a `state` or `hx`, else `GEKF`.
        horizon: The filter steps of the whole run. `"auto"` asks the trainer; `None` plans
            nothing, which suits data that drifts.
        washout: Time steps of a recurrent model's output that are not scored. The default is a
            quarter of the sequence, and at most 50.
        **options: Passed to `optimizer`.

    Examples:
        >>> import lightning
        >>> u, y = ekf.data.nonlinear_plant(2000)
        >>> module = ekf.lightning.KalmanModule(ekf.nn.RMLP("1-4R-1"), decoupling="node")
        >>> trainer = lightning.Trainer(max_steps=3, barebones=True)
        >>> trainer.fit(module, ekf.lightning.StreamDataModule(u, y, trajectory=100))
        >>> trainer.global_step
        3
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[[nn.Module], KalmanOptimizer] | None = None,
        *,
        horizon: int | str | None = "auto",
        washout: int | None = None,
        **options: Unpack[FilterOptions],
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        if optimizer is None:
            optimizer = MultistreamEKF if takes_state(model) else GEKF
        if not callable(optimizer):
            raise TypeError(
                "optimizer must be a class such as ekf.DEKF, or a function of the model, not an "
                "instance: it is made once the trainer has set up its devices and processes."
            )
        if horizon not in ("auto", None):
            horizon = _checks.integer('horizon, unless "auto" or None,', horizon)
        self.automatic_optimization = False  # `update` is the fast way, and the only recurrent one
        self.model, self._options = model, options
        self._make_optimizer: Callable[..., KalmanOptimizer] = optimizer
        self._horizon, self._planned = horizon, False
        self._washout = None if washout is None else _checks.integer("washout", washout, least=0)
        self._scoring: tuple[str, bool] | None = None  # the cost, and whether there is time

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self.model, **self._options)
        if not isinstance(optimizer, KalmanOptimizer):
            raise TypeError(
                f"KalmanModule needs a torch_ekf optimizer, got {type(optimizer).__name__}."
            )
        self._scoring = Handle(optimizer).cost, isinstance(optimizer, MultistreamEKF)
        self._planned = False
        return optimizer

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, targets, weight = self._unpack(batch)
        optimizer: Any = self.optimizers()
        if not self._planned:
            self._plan(optimizer, inputs)
        loss = optimizer.update(inputs, targets, weight=weight)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(targets))
        return loss

    def _unpack(self, batch: Any) -> tuple[Any, Any, Any]:
        """A plain series of integers is a plant's input, unless the model takes it as indices."""
        inputs, targets, weight = _unpack(batch)
        series = isinstance(inputs, Tensor) and inputs.ndim == 2 and not inputs.is_floating_point()
        if series and takes_state(self.model) and data.try_out(self.model, inputs[:1, :3]) is None:
            inputs = inputs[..., None].to(next(self.model.parameters()).dtype)
        return inputs, targets, weight

    def _plan(self, optimizer: KalmanOptimizer, inputs: Any) -> None:
        """Set the horizon. The first batch shows how many filter steps a batch takes."""
        self._planned, handle = True, Handle(optimizer)
        each = handle.largest(max(1, handle.steps_in(inputs.shape[1])) if handle.recurrent else 1)
        steps: Any = self._horizon
        if steps == "auto":
            steps = each * self.trainer.estimated_stepping_batches
        if steps is not None and 0 < steps < math.inf:
            done = handle.planned_steps_done  # a resumed run is already some way along
            optimizer.set_horizon(
                int(steps), done=each * self.global_step if done is None else done
            )

    def on_train_end(self) -> None:
        optimizer: Any = self.optimizers()
        optimizer.set_horizon(None)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val_loss", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("test_loss", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The output, without any state, for the inputs alone or for a batch that starts so."""
        return data.prediction(self.model, batch[0] if isinstance(batch, (tuple, list)) else batch)

    def _score(self, name: str, batch: Any) -> None:
        if self._scoring is None:  # not fitted in this process: only the optimizer knows its cost
            with torch.inference_mode(False):
                KalmanModule.configure_optimizers(self)
        assert self._scoring is not None
        (cost, recurrent), (inputs, targets, weight) = self._scoring, self._unpack(batch)
        if recurrent:  # as in training, a gap must not spoil the state for good
            weight, inputs = without_gaps(inputs, weight), fill_gaps(self.model, inputs)
        output = data.prediction(self.model, inputs)
        output = output if output.itemsize >= 4 else output.float()
        parts = [output, *costs.align(cost, tuple(output.shape), targets, weight)]
        if recurrent:
            start = min(_WASHOUT, output.shape[1] // 4) if self._washout is None else self._washout
            parts = [p if p is None else p[:, start:] for p in parts]
        shape = costs.table_shape(tuple(output.shape))
        tables: list[Any] = [p if p is None else p.to(output).reshape(shape) for p in parts]
        total, count = costs.loss_sums(cost, *tables)
        loss = total / count.where(count > 0, 1)
        # Rows that are not finite are left out, which must not flatter a model that blew up.
        gaps = isinstance(inputs, Tensor) and not inputs.isfinite().all()
        if not gaps and not output.isfinite().all():
            loss = loss + math.inf
        self.log(name, loss, prog_bar=True, batch_size=max(1, round(float(count))), sync_dist=True)


def _unpack(batch: Any) -> tuple[Any, Any, Any]:
    if not isinstance(batch, (tuple, list)) or len(batch) not in (2, 3):
        raise TypeError(
            "A batch must be (inputs, targets) or (inputs, targets, weight). Put a model's several "
            "arguments in a tuple or dict of their own."
        )
    return batch[0], batch[1], batch[2] if len(batch) == 3 else None
