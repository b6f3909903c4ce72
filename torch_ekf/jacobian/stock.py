"""Stock modules: trees of exact torch.nn and torch_ekf.nn types, whose code we know.

What such a module computes follows from its types and settings, and its samples are independent.
So a recording of it needs no check, and serves every module with the same description.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor

from .. import nn as networks
from ..nn.rmlp import Layer
from .sentry import has_hooks

# Each acts on the last dimension alone.
_STATIC = {
    *(nn.Linear, nn.Sequential, nn.Identity, nn.Dropout, nn.LayerNorm, nn.Softmax, nn.LogSoftmax),
    *(nn.Tanh, nn.Sigmoid, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.SELU, nn.Softplus, nn.SiLU, nn.GELU),
    *(nn.Mish, nn.Softsign, nn.Hardtanh, nn.ReLU6, nn.Tanhshrink, networks.Standardized),
}
_RECURRENT = {
    *(nn.RNN, nn.GRU, nn.LSTM, nn.ModuleList, Layer, networks.RMLP, networks.StateSpace),
    *(networks.FullyForwardRNN, networks.AffineStateSpace),
}
_TENSORS = (nn.Parameter, Tensor, FakeTensor)
_BOOKKEEPING = {
    *vars(nn.Module()),
    *("_flat_weights", "_flat_weights_names", "_flat_weight_refs", "_all_weights"),
}


class Stock(NamedTuple):
    description: Hashable  # all that decides what it computes, but for its tensors
    tensors: list[Tensor]  # its parameters and buffers
    recurrent: bool
    inputs: int  # the width of its input
    outputs: int  # and of its output, unless it is recurrent


def _is_setting(value: object) -> bool:
    if isinstance(value, (tuple, list)):
        return all(map(_is_setting, value))
    return value is None or isinstance(value, (int, float, str))


def _is_stock(module: nn.Module) -> bool:
    kind = type(module)
    if kind not in _STATIC and kind not in _RECURRENT:
        return False
    home = getattr(kind.forward, "__globals__", {}).get("__name__", "")  # it may be patched
    if not home.startswith(("torch.nn.modules.", networks.__name__)):
        return False
    if isinstance(module, nn.Dropout):
        return not (module.training and module.p)
    if isinstance(module, nn.RNNBase):
        return module.batch_first and not (module.training and module.dropout)
    if isinstance(module, nn.LayerNorm):
        return len(module.normalized_shape) == 1
    return getattr(module, "dim", -1) == -1 and all(b.ndim == 1 for b in module.buffers(False))


def _members(module: nn.Module) -> dict[str, Tensor | nn.Module | None]:
    return {**module._parameters, **module._buffers, **module._modules}


def _input_width(module: nn.Module) -> int | None:
    if isinstance(module, nn.Linear):
        return module.weight.shape[-1]
    return vars(module).get("input_size" if isinstance(module, nn.RNNBase) else "inputs")


def recognise(model: nn.Module) -> Stock | None:
    """None unless the model is certain to be a stock module, as it stands now."""
    if not all(map(_is_stock, model.modules())) or has_hooks(model):
        return None
    modules, tensors = list(model.modules()), [*model.parameters(), *model.buffers()]
    settings = [[item for item in vars(m).items() if item[0] not in _BOOKKEEPING] for m in modules]
    width = next(filter(None, map(_input_width, modules)), None)
    if width is None or not _is_setting(settings):
        return None
    if any(type(t) not in _TENSORS or t.layout != torch.strided for t in tensors):
        return None
    places = {id(member): place for place, member in enumerate([*modules, *tensors])}
    description = tuple(
        (type(m), repr(own), *((name, places.get(id(part))) for name, part in _members(m).items()))
        for m, own in zip(modules, settings, strict=True)
    )
    recurrent = any(type(m) in _RECURRENT for m in modules)
    in_order = [m for _, m in model.named_modules(remove_duplicate=False) if type(m) is nn.Linear]
    return Stock(
        description, tensors, recurrent, width, len(in_order[-1].weight) if in_order else 0
    )


def with_tensors(module: nn.Module, tensors: Mapping[int, Tensor]) -> nn.Module:
    """A copy of a stock module that has other tensors, given by the `id` of its own."""
    copy = object.__new__(type(module))
    vars(copy).update(
        vars(module),
        inplace=False,
        _parameters={name: tensors.get(id(p)) for name, p in module._parameters.items()},
        _buffers={name: tensors.get(id(b)) for name, b in module._buffers.items()},
        _modules={
            name: with_tensors(m, tensors) for name, m in module._modules.items() if m is not None
        },
    )
    return copy
