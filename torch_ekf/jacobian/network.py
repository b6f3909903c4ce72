"""Recognising the modules whose Jacobians we can write out by hand.

Each is a `Network`: layers that read one range of a vector of signals and write the next. A
module is recognised only if it is certain to compute exactly that, and is looked at again on
every call.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from ..nn.fully_forward import FullyForwardRNN
from ..nn.rmlp import RMLP
from ..nn.rmlp import Layer as RMLPLayer
from ..nn.state_space import StateSpace

IDENTITY, TANH, SIGMOID, LEAKY_RELU, ELU, SOFTPLUS, SILU, GELU = range(8)

# Each gives (activation, its setting), or None for a variant that we do not compute.
_ACTIVATIONS: dict[type, Callable[[Any], tuple[int, float] | None]] = {
    nn.Tanh: lambda m: (TANH, 0.0),
    nn.Sigmoid: lambda m: (SIGMOID, 0.0),
    nn.ReLU: lambda m: (LEAKY_RELU, 0.0),
    nn.LeakyReLU: lambda m: (LEAKY_RELU, m.negative_slope),
    nn.ELU: lambda m: (ELU, m.alpha),
    nn.Softplus: lambda m: (SOFTPLUS, m.beta) if m.threshold == 20 else None,
    nn.SiLU: lambda m: (SILU, 0.0),
    nn.GELU: lambda m: (GELU, 0.0) if m.approximate == "none" else None,
    nn.Identity: lambda m: (IDENTITY, 0.0),
    nn.Dropout: lambda m: None if m.training and m.p else (IDENTITY, 0.0),
}
_KNOWN = (*_ACTIVATIONS, nn.Linear, nn.Sequential, RMLP, RMLPLayer, StateSpace, FullyForwardRNN)
_FORWARDS = {kind: kind.forward for kind in _KNOWN}  # type: ignore[attr-defined]


class Stage(NamedTuple):
    weight: Tensor
    bias: Tensor | None
    activation: int = IDENTITY
    setting: float = 0.0
    states: int = 0  # outputs that it reads back at the next time step


class Layer(NamedTuple):
    weight: Tensor
    bias: Tensor | None
    activation: int
    setting: float
    source: slice
    target: slice


class Network(NamedTuple):
    layers: list[Layer]
    reads: list[int]  # where the state, then the inputs, go in the signals
    yields: list[int]  # where the next state, then the outputs, are found
    states: int
    recurrent: bool

    @property
    def inputs(self) -> int:
        return len(self.reads) - self.states

    @property
    def outputs(self) -> int:
        return len(self.yields) - self.states


def _is_plain(module: Any) -> bool:
    kind, own = type(module), module.__dict__
    return (
        kind in _FORWARDS
        and _FORWARDS[kind] is kind.forward
        and not (
            own["_forward_hooks"]
            or own["_forward_pre_hooks"]
            or own["_backward_hooks"]
            or own["_backward_pre_hooks"]
            or "forward" in own
        )
    )


def _affine(module: Any, kind: type, *rest: Any) -> Stage | None:
    if type(module) is not kind or not _is_plain(module):
        return None
    own = module.__dict__["_parameters"]
    weight, bias = own.get("weight"), own.get("bias", module)
    plain = type(weight) is nn.Parameter and not weight._backward_hooks
    if plain and (bias is None or (type(bias) is nn.Parameter and not bias._backward_hooks)):
        return Stage(weight, bias, *rest)
    return None


def _extend_stack(module: Any, stages: list[Any]) -> bool:
    kind = type(module)
    if kind is nn.Linear:
        stages.append(_affine(module, nn.Linear))
        return stages[-1] is not None
    if not _is_plain(module):
        return False
    if kind is nn.Sequential:
        return all(c is not None and _extend_stack(c, stages) for c in module._modules.values())
    activation = _ACTIVATIONS[kind](module) if kind in _ACTIVATIONS else None
    if activation is None:
        return False
    if activation[0] != IDENTITY:
        if not stages or stages[-1].activation != IDENTITY:
            return False
        stages[-1] = Stage(stages[-1].weight, stages[-1].bias, *activation)
    return True


def stages_of(model: nn.Module) -> list[Stage] | None:
    """The model's layers, or None if it is not one that we know, unchanged."""
    if (
        torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    ):
        return None
    stages: list[Any] = []
    if type(model) is RMLP and _is_plain(model):
        stages = [
            _affine(layer, RMLPLayer, TANH if layer.squash else IDENTITY, 0.0, layer.states)
            if type(layer) is RMLPLayer
            else None
            for layer in model.layers
        ]
    elif type(model) is StateSpace and _is_plain(model):
        hidden, output = model._modules["hidden"], model._modules["output"]
        stages = [
            _affine(hidden, nn.Linear, TANH),
            _affine(output, nn.Linear, IDENTITY, 0.0, model.states),
        ]
    elif type(model) is FullyForwardRNN and _is_plain(model):
        stages = [_affine(node, nn.Linear, TANH) for node in model.hidden]
        stages.append(_affine(model.output, nn.Linear))
    elif not _extend_stack(model, stages):
        return None
    return stages if stages and all(stages) else None


def fingerprint(stages: list[Stage]) -> list[Any]:
    return [(id(stage.weight), id(stage.bias), stage[2:]) for stage in stages]


def build(model: nn.Module, stages: list[Stage]) -> Network | None:
    """Lay the signals out. None if the layers do not fit together: the module will say why."""
    first = stages[0].weight
    for weight, bias, *_ in stages:
        if (
            weight.ndim != 2
            or 0 in weight.shape
            or (bias is not None and bias.shape != weight.shape[:1])
        ):
            return None
        if any(
            p is not None and (p.dtype, p.device) != (first.dtype, first.device)
            for p in (weight, bias)
        ):
            return None
    if first.dtype not in (torch.float32, torch.float64):
        return None
    if type(model) is FullyForwardRNN:
        return _fully_forward(stages, model.states)
    return (
        _state_space(stages) if type(model) is StateSpace else _chain(stages, type(model) is RMLP)
    )


def _chain(stages: list[Stage], recurrent: bool) -> Network | None:
    """Signals: the inputs, then each layer's last output (if it feeds back) and its new one."""
    inputs = stages[0].weight.shape[1] - stages[0].states
    layers: list[Layer] = []
    old: list[int] = []
    new: list[int] = []
    previous = slice(0, inputs)
    for weight, bias, activation, setting, states in stages:
        source = slice(previous.start, previous.stop + states)
        target = slice(source.stop, source.stop + len(weight))
        if weight.shape[1] != source.stop - source.start or states not in (0, len(weight)):
            return None
        old += range(previous.stop, source.stop)
        new += range(target.start, target.start + states)
        layers.append(Layer(weight, bias, activation, setting, source, target))
        previous = target
    outputs = range(previous.start, previous.stop)
    return Network(layers, [*old, *range(inputs)], [*new, *outputs], len(old), recurrent)


def _state_space(stages: list[Stage]) -> Network | None:
    """Signals: state, inputs, hidden units, next state, outputs."""
    hidden, output = stages
    direct = hidden.weight.shape[1]
    middle = direct + len(hidden.weight)
    end = middle + len(output.weight)
    if output.weight.shape[1] != middle or output.states >= min(direct, len(output.weight)):
        return None
    layers = [
        Layer(*hidden[:4], slice(0, direct), slice(direct, middle)),
        Layer(*output[:4], slice(0, middle), slice(middle, end)),
    ]
    return Network(layers, list(range(direct)), list(range(middle, end)), output.states, True)


def _fully_forward(stages: list[Stage], states: int) -> Network | None:
    """Signals: state, inputs, next state, outputs. Each node reads one place further along."""
    width, layers = stages[0].weight.shape[1], []  # type: int, list[Layer]
    if len(stages) != states + 1 or width <= states:
        return None
    for i, stage in enumerate(stages):
        units, fan_in = stage.weight.shape
        if fan_in != width or (units != 1 and i < states):
            return None
        layers.append(Layer(*stage[:4], slice(i, i + width), slice(i + width, i + width + units)))
    yields = list(range(width, layers[-1].target.stop))
    return Network(layers, list(range(width)), yields, states, True)
