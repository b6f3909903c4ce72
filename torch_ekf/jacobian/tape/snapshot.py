"""Telling quickly that nothing in a model has changed."""

import weakref
from collections import deque
from collections.abc import Iterable
from itertools import chain, repeat
from operator import attrgetter, is_

from torch import jit, nn
from torch._C._dynamo.guards import dict_version  # type: ignore[attr-defined]
from torch.nn.modules import module as torch_module

from .reach import Reach

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = attrgetter(*(f"_global{name}" for name in _HOOKS))
_MEMBERS = ("_modules", "_parameters", "_buffers")
TORCHS_OWN = frozenset(vars(nn.Module())) - {"training", *_HOOKS, *_MEMBERS}
_SCALARS = (bool, int, float, str)
_NONES = repeat(None)
LIBRARIES = ("torch.nn.modules.", f"{__name__.split('.')[0]}.nn.")
LONGEST = 1000  # of a longer container, only the length is watched


def has_hooks(model: nn.Module) -> bool:
    own = (vars(module).get(name) for module in model.modules() for name in _HOOKS)
    return any(own) or any(_GLOBAL_HOOKS(torch_module))


def is_compiled(model: nn.Module) -> bool:
    """By TorchScript or `torch.compile`, in any part."""
    return any(
        isinstance(module, jit.ScriptModule)
        or "_orig_mod" in module._modules
        or module._compiled_call_impl is not None
        for module in model.modules()
    )


def is_library_code(model: nn.Module) -> bool:
    """Whether the forward pass runs none of the user's Python, and so reads no global."""
    return not is_compiled(model) and all(
        type(module).__module__.startswith(LIBRARIES)
        and type(module).forward.__module__.startswith(LIBRARIES)
        and not any(map(callable, vars(module).values()))
        for module in model.modules()
    )


class Snapshot:
    """A model's classes, attributes, children, parameters and buffers, to compare by identity.

    It looks inside the lists, dictionaries and sets among the attributes, and at what `Reach`
    finds outside the model. Each loop of `is_current` runs in C, and a plain dictionary is read
    only if its version has moved: on a small network, a walk in Python is most of a step. The model
    itself is held weakly.
    """

    def __init__(self, model: nn.Module) -> None:
        self._root, self._modules = weakref.ref(model), [*model.modules()][1:]
        self._containers: list[dict | list | set | deque] = []
        for module in model.modules():
            own = vars(module)
            self._containers.append(own)
            self._collect(value for name, value in own.items() if name not in TORCHS_OWN)
        reach, kinds = Reach(model), {type(module) for module in model.modules()}
        self._collect(reach.lists)
        forwards = {(kind, "forward") for kind in kinds if not issubclass(kind, jit.ScriptModule)}
        self._items = [(mapping, key, mapping[key]) for mapping, key in reach.items]
        self._attributes = [(*place, getattr(*place)) for place in (*forwards, *reach.attributes)]
        self._mappings, self._keys = [i[0] for i in self._items], [i[1] for i in self._items]
        self._holders = [holder for holder, _, _ in self._attributes]
        self._names = [name for _, name, _ in self._attributes]
        self._copies = [c.copy() if len(c) <= LONGEST else None for c in self._containers]
        short = [c for c in self._containers if 0 < len(c) <= LONGEST]
        self._plain = [c for c in short if type(c) is dict]
        self._views = [
            c.values() if isinstance(c, dict) else c for c in short if type(c) is not dict
        ]
        self._empty = [c for c in self._containers if not c]
        self._long = [c for c in self._containers if len(c) > LONGEST]
        self._lengths = [*map(len, self._long)]
        self._versions = [*map(dict_version, self._plain)]
        self._held, self._held_values = self._contents(), self._values()

    def _collect(self, values: Iterable[object], depth: int = 3) -> None:
        for value in values:
            if isinstance(value, (dict, list, set, deque)):
                self._containers.append(value)
                if value and depth and len(value) <= LONGEST:
                    self._collect(value.values() if isinstance(value, dict) else value, depth - 1)

    def _contents(self) -> list[object]:
        contents: list[object] = [type(self._root()), *map(type, self._modules)]
        contents += map(getattr, self._holders, self._names, _NONES)
        if self._keys or self._views:
            contents += chain(map(dict.get, self._mappings, self._keys), *self._views)
        return contents

    def _values(self) -> list[object]:
        return [*chain.from_iterable(map(dict.values, self._plain))]

    def is_current(self) -> bool:
        if any(self._empty) or any(_GLOBAL_HOOKS(torch_module)):
            return False
        if self._long and [*map(len, self._long)] != self._lengths:
            return False
        if (versions := [*map(dict_version, self._plain)]) != self._versions:
            if not _alike(self._values(), self._held_values):
                return False
            self._versions = versions
        return _alike(self._contents(), self._held)

    def restore(self) -> bool:
        """Put back what has changed. Says whether anything had."""
        if self.is_current():
            return False
        for mapping, key, value in self._items:
            mapping[key] = value
        for holder, name, value in self._attributes:
            if getattr(holder, name, None) is not value:
                setattr(holder, name, value)
        for container, copy in zip(self._containers, self._copies, strict=True):
            if copy is not None:
                container.clear()
                (container.extend if isinstance(container, (list, deque)) else container.update)(
                    copy
                )
        return True


def _alike(now: list[object], held: list[object]) -> bool:
    return len(now) == len(held) and (all(map(is_, now, held)) or all(map(_same, now, held)))


def _same(a: object, b: object) -> bool:
    return a is b or (type(a) is type(b) and type(a) in _SCALARS and a == b)
