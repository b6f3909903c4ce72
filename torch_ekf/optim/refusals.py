"""What other training machinery may ask for that a Kalman filter cannot give."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from .core import Core

if TYPE_CHECKING:
    from .base import KalmanOptimizer

NOTHING_OBSERVED = """step() has nothing to learn from. A Kalman filter needs predictions \
and targets, not the gradient of a loss. Change two lines:

    opt = ekf.GEKF(model.parameters())    # was torch.optim.Adam(model.parameters())
    loss = opt.observe(model(x), y)       # was F.mse_loss(model(x), y)

In Lightning, return self.optimizers().observe(self(x), y) from training_step. To learn from a \
loss and its .grad alone, use cost="scalar" and step(closure)."""

_LOSS_SCALING = (
    'fp16 loss scaling (GradScaler, precision="16-mixed") acts on .grad, which a Kalman filter '
    'does not use. Use bfloat16 autocast (precision="bf16-mixed"), or full precision.'
)


def check_context(optimizer: "KalmanOptimizer") -> None:
    """Refuse inference mode, loss scaling and gradient clipping, by name."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "The filter cannot adapt under torch.inference_mode(). Use torch.no_grad() with "
            "update(); in Lightning, make the Trainer with inference_mode=False."
        )
    own = optimizer.__dict__
    if "found_inf" in own:  # GradScaler.step sets these, and would remove them after the step
        own.pop("found_inf"), own.pop("grad_scale", None)
        optimizer._core.pending = []
        raise RuntimeError(_LOSS_SCALING)
    strategy = own.get("_strategy")  # only the proxies of Lightning's Trainer and Fabric have one
    if strategy is None:
        return
    if hasattr(strategy, "lightning_module"):
        check_lightning(strategy.lightning_module, optimizer._core)
    else:
        _check_ranks(getattr(strategy, "world_size", 1), optimizer._core, "after fabric.launch()")


def lightning_module_of(closure: object) -> Any:
    """Lightning steps the raw optimizer with `partial(function, module, ...)` as its closure."""
    first = next(iter(closure.args), None) if isinstance(closure, partial) else None
    return first if hasattr(first, "automatic_optimization") else None


def check_lightning(module: Any, core: Core) -> None:
    try:
        trainer = module.trainer
    except (AttributeError, RuntimeError):  # it has none
        return
    if trainer is None or module.fabric is not None:
        return
    hook = type(module).configure_gradient_clipping.__module__
    own_clipping = not hook.startswith(("lightning.", "pytorch_lightning."))
    if trainer.gradient_clip_val or (own_clipping and module.automatic_optimization):
        raise ValueError(
            "Gradient clipping (gradient_clip_val, configure_gradient_clipping) acts on .grad, "
            "which a Kalman filter does not use. Remove it; to limit the steps, use "
            "r=ekf.RobustR() or a smaller p0."
        )
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise RuntimeError(_LOSS_SCALING)
    _check_ranks(trainer.world_size, core, "in configure_optimizers")


def _check_ranks(world_size: int, core: Core, when: str) -> None:
    if not core.settings.shared and core.settings.distributed is None and world_size > 1:
        raise RuntimeError(
            "The optimizer was made before the process group, so each rank would train alone. "
            f"Make it {when}, or pass distributed=False if that is intended."
        )
