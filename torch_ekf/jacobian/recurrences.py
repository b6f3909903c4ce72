"""torch's recurrent layers as their equations, in place of the fused kernels.

The fused kernels cannot be differentiated many rows at a time. Those of cuDNN and oneDNN have no
batching rule, cuDNN's has no backward pass in evaluation mode, and the plain ones work in place on
a state that `vmap` has not batched.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .traces import without_cudnn

State: TypeAlias = tuple[Tensor, ...]
Gates: TypeAlias = Callable[[Tensor, Tensor, State], State]  # (W x + b, U h + c, state)


def _tanh(driven: Tensor, fed_back: Tensor, state: State) -> State:
    return ((driven + fed_back).tanh(),)


def _relu(driven: Tensor, fed_back: Tensor, state: State) -> State:
    return ((driven + fed_back).relu(),)


def _gru(driven: Tensor, fed_back: Tensor, state: State) -> State:
    sizes = [2 * state[0].shape[-1], state[0].shape[-1]]
    (gates_x, new_x), (gates_h, new_h) = driven.split(sizes, -1), fed_back.split(sizes, -1)
    reset, keep = (gates_x + gates_h).sigmoid().chunk(2, -1)
    new = (new_x + reset * new_h).tanh()
    return (new + keep * (state[0] - new),)


def _lstm(driven: Tensor, fed_back: Tensor, state: State) -> State:
    write, keep, new, read = (driven + fed_back).chunk(4, -1)
    memory = keep.sigmoid() * state[1] + write.sigmoid() * new.tanh()
    return read.sigmoid() * memory.tanh(), memory


def _cell(
    gates: Gates,
    x: Tensor,
    state: Tensor | Sequence[Tensor],
    W: Tensor,
    U: Tensor,
    b: Tensor | None = None,
    c: Tensor | None = None,
) -> Tensor | State:
    parts = (state,) if isinstance(state, Tensor) else tuple(state)
    after = gates(functional.linear(x, W, b), functional.linear(parts[0], U, c), parts)
    return after[0] if len(after) == 1 else after


def _sweep(
    gates: Gates, x: Tensor, state: State, weights: Sequence[Tensor], time: int, backwards: bool
) -> tuple[Tensor, State]:
    """One layer in one direction. `weights` is W and U, any two biases, and any projection."""
    b, c = weights[2:4] if len(weights) > 3 else (None, None)
    steps, outputs = functional.linear(x, weights[0], b).unbind(time), []
    for driven in steps[::-1] if backwards else steps:
        state = gates(driven, functional.linear(state[0], weights[1], c), state)
        if len(weights) % 2:
            state = functional.linear(state[0], weights[-1]), state[1]
        outputs.append(state[0])
    return torch.stack(outputs[::-1] if backwards else outputs, time), state


def _layers(
    gates: Gates,
    x: Tensor,
    state: Tensor | Sequence[Tensor],
    weights: Sequence[Tensor],
    _biased: bool,
    layers: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> State:
    parts = (state,) if isinstance(state, Tensor) else state
    starts, ends = list(zip(*(part.unbind() for part in parts), strict=True)), []  # type: list[State], list[State]
    each = len(weights) // len(starts)
    for layer in range(layers):
        x, outputs = functional.dropout(x, dropout, training and layer > 0), []
        for backwards in (False, True)[: 1 + bidirectional]:
            own = weights[each * len(ends) : each * (len(ends) + 1)]
            y, end = _sweep(gates, x, starts[len(ends)], own, int(batch_first), backwards)
            outputs.append(y)
            ends.append(end)
        x = torch.cat(outputs, -1) if bidirectional else outputs[0]
    return x, *(torch.stack(part) for part in zip(*ends, strict=True))


_FUSED = nn.RNNBase, nn.RNNCellBase
_GATES = {"rnn_tanh": _tanh, "rnn_relu": _relu, "gru": _gru, "lstm": _lstm}
_EQUATIONS = {
    getattr(torch, name + suffix): partial(run, gates)
    for name, gates in _GATES.items()
    for suffix, run in (("", _layers), ("_cell", _cell))
}


class _Unfused(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Any = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        equations = _EQUATIONS.get(func)
        if equations is None or kwargs or _is_packed(args):
            return func(*args, **(kwargs or {}))
        return equations(*args)


def _is_packed(args: Sequence[object]) -> bool:
    """A packed sequence comes with its batch sizes where the state would be."""
    return isinstance(args[1], Tensor) and not args[1].is_floating_point()


def has_fused_layers(model: nn.Module) -> bool:
    return any(isinstance(m, _FUSED) for m in model.modules())


def _is_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules or vars(module).get("_compiled_call_impl") is not None


def unfused(model: nn.Module) -> AbstractContextManager[None]:
    """Inside, recurrent layers and compiled parts run as ordinary operators, on every device."""
    plain = not any(isinstance(m, _FUSED) or _is_compiled(m) for m in model.modules())
    return nullcontext() if plain else _unfusing(model)


@contextmanager
def _unfusing(model: nn.Module) -> Iterator[None]:
    with ExitStack() as stack:
        if any(map(_is_compiled, model.modules())):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if has_fused_layers(model):
            # With cuDNN on, a layer would ask `vmap`'s tensors for their addresses, to pack them.
            stack.enter_context(without_cudnn())
            stack.enter_context(_Unfused())
        yield
