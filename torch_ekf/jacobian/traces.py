"""Calling a module without leaving a trace in it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import nn

Result = TypeVar("Result")


@contextmanager
def without_cudnn() -> Iterator[None]:
    """`cudnn.flags` would also reset every other switch of cuDNN."""
    cudnn: Any = torch.backends.cudnn
    enabled = cudnn.enabled
    try:
        cudnn.enabled = False
        yield
    finally:
        cudnn.enabled = enabled


@contextmanager
def evaluating(model: nn.Module, derivatives: bool = False) -> Iterator[None]:
    """Evaluation mode, without gradients. Say if `derivatives` will be taken all the same."""
    modes = [(module, module.training) for module in model.modules()]
    # cuDNN differentiates a recurrent layer only in training mode.
    bypass = derivatives and any(isinstance(m, nn.RNNBase) for m, _ in modes)
    try:
        model.eval()
        with torch.no_grad(), without_cudnn() if bypass else nullcontext():
            yield
    finally:
        for module, training in modes:
            if "training" in vars(module):  # a Module's __setattr__ takes microseconds
                vars(module)["training"] = training
            else:
                module.training = training


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside a `torch.compile` wrapper, whose fused graph hides its samples."""
    inner = model._modules.get("_orig_mod") if type(model).__name__ == "OptimizedModule" else None
    return model if inner is None or model._forward_hooks or model._forward_pre_hooks else inner


def without_trace(model: nn.Module, call: Callable[[], Result], buffers: bool = True) -> Result:
    """Run `call`, then put back every attribute, parameter and buffer of the model's modules.

    A module may keep an activation or count its calls. And `functional_call` leaves its stand-ins
    behind when it is interrupted. With `buffers`, the call works on copies of them, so that
    what it changes in place is undone too.
    """
    modules = list(model.modules())
    tables: list[Any] = [own for m in modules for own in (vars(m), m._parameters, m._buffers)]
    before = [(own, dict(own.items())) for own in tables]

    def restore() -> None:
        for own, values in before:
            for name, value in values.items():  # a scripted module's tables have no `update`
                own[name] = value
            for name in set(own.keys()).difference(values):
                del own[name]

    def run() -> Result:
        copies = {id(b): b.clone() for b in model.buffers()} if buffers else {}
        for m in modules:
            for name, buffer in list(m._buffers.items()):
                m._buffers[name] = copies.get(id(buffer), buffer)
        return call()

    try:
        result = run()
        restore()
    except BaseException:
        restore()
        raise
    return result
