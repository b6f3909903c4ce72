"""Telling quickly that nothing in a module has changed."""

from itertools import chain
from operator import attrgetter, is_

from torch import Tensor, nn
from torch.nn.modules import module as torch_module

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = attrgetter(*(f"_global{name}" for name in _HOOKS))
_FORWARD, _TENSOR_HOOKS = attrgetter("forward"), attrgetter("_backward_hooks")
_TABLES = ("_modules", "_parameters", "_buffers")


def has_hooks(model: nn.Module) -> bool:
    return (
        any(_GLOBAL_HOOKS(torch_module))
        or any(getattr(m, name) for m in model.modules() for name in _HOOKS)
        or any(map(_TENSOR_HOOKS, model.parameters()))
    )


class Sentry:
    """Holds every attribute, child and tensor of a model without hooks, to compare by identity.

    Each loop below runs in C. On a small network, a walk in Python is a fifth of a step.
    """

    def __init__(self, model: nn.Module) -> None:
        self._modules = list(model.modules())
        self._parameters: list[Tensor] = list(model.parameters())
        self._hooks = [vars(m)[name] for m in self._modules for name in _HOOKS]
        members = (vars(m)[name] for m in self._modules for name in _TABLES)
        self._members = [table.values() for table in members]
        self._held = self._contents()

    def _contents(self) -> list[object]:
        kinds = [*map(type, self._modules)]
        return [
            *kinds,
            *map(_FORWARD, kinds),
            *map(type, self._parameters),
            *chain(*map(dict.values, map(vars, self._modules)), *self._members),  # type: ignore[arg-type]
        ]

    def is_quiet(self) -> bool:
        now = self._contents()
        return (
            len(now) == len(self._held)
            and all(map(is_, now, self._held))
            and not any(self._hooks)
            and not any(map(_TENSOR_HOOKS, self._parameters))
            and not any(_GLOBAL_HOOKS(torch_module))
        )
