"""Proving that a forward pass reads no Python state but what a `Snapshot` watches.

Then the module need not run beside its tape at every call, which costs as much as a small filter
step. The proof goes by lists of what is known to be harmless, and anything else fails it.
"""

import dis
import math
from collections.abc import Iterator
from functools import cache
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

import torch
from torch import Tensor, nn

from .reach import Reach, is_the_users
from .snapshot import LIBRARIES, LONGEST, TORCHS_OWN

_NAMESPACES = (torch, nn, nn.functional, torch.linalg, torch.special, math)
_SCALARS = (type(None), bool, int, float, str, torch.dtype, torch.device, torch.Size)
_BUILTINS = frozenset(
    {"len", "range", "zip", "enumerate", "reversed", "list", "tuple", "super", "isinstance"}
    | {"abs", "min", "max", "sum", "int", "float", "bool", "ValueError", "AssertionError"}
)
_HARMLESS_HOOKS = frozenset({"__init__", "__repr__", "__getstate__", "__setstate__"})


@cache
def _harmless_attributes() -> frozenset[str]:
    """Functions of their arguments alone, and what a guard sees of a tensor."""
    functions = {
        name
        for space in (*_NAMESPACES, Tensor)
        for name, value in (vars(space) | vars(Tensor.__base__)).items()
        if callable(value) and not name.startswith(("_", "is_", "get_", "are_", "initial_"))
    }
    of_tensors = {"shape", "ndim", "dtype", "device", "T", "mT"}
    of_containers = {"append", "items", "values", "forward", "flatten_parameters"}
    spaces = {"nn", "functional", "linalg", "special", "pi", "e", "inf", "float32", "float64"}
    return frozenset(functions | of_tensors | of_containers | spaces)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def is_closed(model: nn.Module) -> bool:
    """Whether the model's outputs follow from its arguments and a snapshot's contents."""
    return _Proof(model).holds()


class _Proof:
    def __init__(self, model: nn.Module) -> None:
        self._reach, self._modules = Reach(model), [*model.modules()]
        self._kinds = {kind for m in self._modules for kind in type(m).__mro__} - {object}
        self._watched = {(id(holder), name) for holder, name in self._reach.attributes}
        self._named = {"forward"}  # the attributes that the user's code loads

    def holds(self) -> bool:
        return (
            all(map(self._function, self._reach.functions))
            and all(map(self._class, self._kinds))
            and all(map(self._module, self._modules))
            and self._named <= _harmless_attributes() | self._members()
        )

    def _members(self) -> set[str]:
        tables = [
            t for m in self._modules for t in (vars(m), m._modules, m._parameters, m._buffers)
        ]
        classes = (vars(kind) for kind in self._kinds if is_the_users(kind))
        return {name for table in (*tables, *classes) for name in table} - TORCHS_OWN

    def _function(self, function: FunctionType) -> bool:
        for step in _instructions(function.__code__):
            if "IMPORT" in step.opname:
                return False
            if "ATTR" in step.opname or step.opname == "LOAD_METHOD":
                self._named.add(step.argval)
            elif step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                if not self._value(function.__globals__[step.argval]):
                    return False
            elif step.opname == "LOAD_GLOBAL" and step.argval not in _BUILTINS:
                return False
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        return all(type(value) in _SCALARS for value in defaults) and all(
            (id(cell), "cell_contents") in self._watched and self._value(cell.cell_contents)
            for cell in function.__closure__ or ()
        )

    def _class(self, kind: type) -> bool:
        if not is_the_users(kind):
            return kind.__module__.startswith(LIBRARIES)
        own = vars(kind)
        hooks = {name for name in own if name.startswith("_") and name in dir(nn.Module)}
        hooks |= {name for name in own if name.startswith("__")}
        if any(callable(own[name]) for name in hooks - _HARMLESS_HOOKS):
            return False
        named = self._named & own.keys()
        return all((id(kind), name) in self._watched and self._value(own[name]) for name in named)

    def _module(self, module: nn.Module) -> bool:
        """A library's code reads more attributes, but can call the user's only through these."""
        read = (v for name, v in vars(module).items() if name in self._named or callable(v))
        return all(self._value(value, in_module=True) for value in read)

    def _value(self, value: object, in_module: bool = False) -> bool:
        if type(value) is dict and in_module:
            value = [*value.values()]
        if isinstance(value, (list, tuple)) and type(value) in (list, tuple):
            return len(value) <= LONGEST and all(map(self._element, value))
        return self._element(value)

    def _element(self, value: object) -> bool:
        if isinstance(value, staticmethod):
            value = value.__func__
        if isinstance(value, property):
            value = value.fget
        if isinstance(value, ModuleType):
            return value in _NAMESPACES
        if isinstance(value, (FunctionType, BuiltinFunctionType)):
            name = value.__name__
            of_library = any(vars(space).get(name) is value for space in _NAMESPACES)
            return value in self._reach.functions or (of_library and name in _harmless_attributes())
        if isinstance(value, Tensor):
            return not vars(value)
        return type(value) in _SCALARS or any(
            value is own for own in (*self._modules, *self._kinds)
        )
