"""The user's inputs, as the model takes them."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .._convert import is_data as is_data
from .._convert import tensor as tensor
from .traces import evaluating, without_trace


def as_arguments(model: nn.Module | None, inputs: Any) -> Any:
    """A dict is the model's keywords. If `forward` takes it whole instead, it goes in a tuple."""
    if model is None or not isinstance(inputs, Mapping):
        return inputs
    with suppress(ValueError):  # a scripted forward has no signature
        signature = inspect.signature(getattr(model, "_orig_mod", model).forward)
        if not _binds(signature, **inputs) and _binds(signature, inputs):
            return (dict(inputs),)
    return dict(inputs)


def _binds(signature: inspect.Signature, /, *arguments: object, **keywords: object) -> bool:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def prediction(model: nn.Module, inputs: Any) -> Tensor:
    """The model's output, without any state, for inputs as `update` takes them."""
    weight = next(model.parameters())

    def call() -> Tensor:
        given = (inputs,) if is_data(inputs) else as_arguments(model, inputs)
        given = pytree.tree_map(
            lambda x: tensor(x, "inputs", weight.device, weight.dtype) if is_array(x) else x,
            given,
            is_leaf=lambda x: x is not given and is_array(x),
        )
        output = model(**given) if isinstance(given, dict) else model(*given)
        return output[0] if isinstance(output, (tuple, list)) else output

    if not torch.is_grad_enabled():
        with suppress(RuntimeError):
            return call()
    with torch.inference_mode(False), torch.enable_grad():  # it differentiates in `forward`
        return call().detach()


def is_array(value: object) -> bool:
    return hasattr(value, "__array__") or (isinstance(value, list) and is_data(value))


def try_out(model: nn.Module, inputs: Any) -> Tensor | None:
    """`prediction`, leaving no trace; or None if the model does not take these inputs."""
    with suppress(Exception), evaluating(model), torch.random.fork_rng([]):
        return without_trace(model, lambda: prediction(getattr(model, "_orig_mod", model), inputs))
    return None


def doubles(data: Tensor) -> np.ndarray:
    return np.asarray(
        data.numpy() if data.dtype != torch.bfloat16 else data.float(), np.float64, "C"
    )
