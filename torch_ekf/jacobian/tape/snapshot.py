"""Telling quickly that nothing in a model has changed."""

import weakref
from collections import deque
from collections.abc import Iterable
from itertools import chain
from operator import attrgetter, is_

from torch import nn
from torch.nn.modules import module as torch_module

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = attrgetter(*(f"_global{name}" for name in _HOOKS))
_FORWARD = attrgetter("forward")
_MEMBERS = ("_modules", "_parameters", "_buffers")
_TORCHS_OWN = frozenset(vars(nn.Module())) - {*_HOOKS, *_MEMBERS}
_SCALARS = (bool, int, float, str)
_LIBRARIES = ("torch.nn.modules.", f"{__name__.split('.')[0]}.nn.")
_LONGEST = 1000  # of a longer container, only the length is watched


def has_hooks(model: nn.Module) -> bool:
    own = (vars(module).get(name) for module in model.modules() for name in _HOOKS)
    return any(own) or any(_GLOBAL_HOOKS(torch_module))


def is_library_code(model: nn.Module) -> bool:
    """Whether the forward pass runs none of the user's Python, and so reads no global."""
    return all(
        type(module).__module__.startswith(_LIBRARIES)
        and type(module).forward.__module__.startswith(_LIBRARIES)
        and not any(map(callable, vars(module).values()))
        for module in model.modules()
    )


class Snapshot:
    """A model's classes, attributes, children, parameters and buffers, to compare by identity.

    It looks inside the lists, dictionaries and sets among the attributes. Each loop of
    `is_current` runs in C: on a small network, a walk in Python is a fifth of a step. The model
    itself is held weakly.
    """

    def __init__(self, model: nn.Module) -> None:
        self._root, self._modules = weakref.ref(model), [*model.modules()][1:]
        self._containers: list[dict | list | set | deque] = []
        for module in model.modules():
            own = vars(module)
            self._containers.append(own)
            self._collect(value for name, value in own.items() if name not in _TORCHS_OWN)
        self._copies = [c.copy() if len(c) <= _LONGEST else None for c in self._containers]
        short = [c for c in self._containers if 0 < len(c) <= _LONGEST]
        self._views = [c.values() if isinstance(c, dict) else c for c in short]
        self._empty = [c for c in self._containers if not c]
        self._long = [c for c in self._containers if len(c) > _LONGEST]
        self._lengths = [*map(len, self._long)]
        self._held = self._contents()

    def _collect(self, values: Iterable[object], depth: int = 3) -> None:
        for value in values:
            if isinstance(value, (dict, list, set, deque)):
                self._containers.append(value)
                if value and depth and len(value) <= _LONGEST:
                    self._collect(value.values() if isinstance(value, dict) else value, depth - 1)

    def _contents(self) -> list[object]:
        kinds = [type(self._root()), *map(type, self._modules)]
        return [*chain(kinds, map(_FORWARD, kinds), *self._views)]

    def is_current(self) -> bool:
        if any(self._empty) or any(_GLOBAL_HOOKS(torch_module)):
            return False
        if self._long and [*map(len, self._long)] != self._lengths:
            return False
        now = self._contents()
        if len(now) != len(self._held):
            return False
        return all(map(is_, now, self._held)) or all(map(_same, now, self._held))

    def restore(self) -> bool:
        """Put back what has changed. Says whether anything had."""
        if self.is_current():
            return False
        for container, copy in zip(self._containers, self._copies, strict=True):
            if copy is not None:
                container.clear()
                (container.extend if isinstance(container, (list, deque)) else container.update)(
                    copy
                )
        return True


def _same(a: object, b: object) -> bool:
    return a is b or (type(a) is type(b) and type(a) in _SCALARS and a == b)
