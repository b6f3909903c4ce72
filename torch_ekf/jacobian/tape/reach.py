"""Finding the Python state outside a model that its `forward` names.

That is globals, variables of closures, attributes of classes, and the named parts of whatever
those hold. It is a reading of the code, so it can miss some; comparing outputs finds those.
"""

import dis
import sys
from functools import lru_cache
from types import CodeType, FunctionType, MethodType, ModuleType

from torch import Tensor, nn

_PACKAGES = frozenset(
    {"torch", "numpy", "lightning", "pytorch_lightning", __name__.split(".")[0]}
    | sys.stdlib_module_names - {"__main__"}
)
_DEPTH = 6


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code reads, and all that it might use as an attribute or a key."""
    loaded = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    words = {*code.co_names, *(constant for constant in code.co_consts if type(constant) is str)}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            loaded, words = loaded | _names(inner)[0], words | _names(inner)[1]
    return frozenset(loaded), frozenset(words)


def is_the_users(value: type | FunctionType | ModuleType) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(home).split(".")[0] not in _PACKAGES


class Reach:
    """All that the forward passes of a model's modules name.

    Attributes:
        items: Each dictionary and key that is read.
        attributes: Each object and name that is read.
        functions: The user's functions that may be called.
        lists: The lists that are reached, whose elements may be read or added to.
    """

    def __init__(self, model: nn.Module) -> None:
        self.items: list[tuple[dict[str, object], str]] = []
        self.attributes: list[tuple[object, str]] = []
        self.functions: set[FunctionType] = set()
        self.lists: list[list[object]] = []
        self._modules = {id(module) for module in model.modules()}
        self._seen: set[tuple[int, object]] = set()
        for module in model.modules():
            self._parts(module, frozenset({"forward"}), module, _DEPTH)

    def _is_new(self, owner: object, key: object) -> bool:
        known = len(self._seen)
        self._seen.add((id(owner), key))
        return len(self._seen) > known

    def _follow(self, value: object, words: frozenset[str], owner: object, depth: int) -> None:
        """`owner` is what a function would get as `self`."""
        if not depth or isinstance(value, Tensor):
            return
        if isinstance(value, MethodType):
            self._follow(value.__func__, words, value.__self__, depth)
        elif isinstance(value, property):
            self._follow(value.fget, words, owner, depth)
        elif isinstance(value, FunctionType):
            if is_the_users(value) and self._is_new(value, id(owner)):
                self._function(value, owner, depth - 1)
        elif isinstance(value, dict):
            self._items(value, words & value.keys(), words, depth - 1)
        elif isinstance(value, list):
            self.lists.append(value)
        elif not isinstance(value, (type, ModuleType)) or is_the_users(value):
            self._parts(value, words, value, depth - 1)

    def _function(self, function: FunctionType, owner: object, depth: int) -> None:
        self.functions.add(function)
        loaded, words = _names(function.__code__)
        self._items(function.__globals__, loaded & function.__globals__.keys(), words, depth)
        for cell in function.__closure__ or ():
            self._attribute(cell, "cell_contents", words, owner, depth)
        self._parts(owner, words, owner, depth)

    def _items(
        self, mapping: dict[str, object], keys: frozenset[str], words: frozenset[str], depth: int
    ) -> None:
        for key in keys:
            if self._is_new(mapping, key):
                self.items.append((mapping, key))
            self._follow(mapping[key], words, None, depth)

    def _parts(self, value: object, words: frozenset[str], owner: object, depth: int) -> None:
        own = {} if isinstance(value, type) else getattr(value, "__dict__", {})
        if id(value) in self._modules:  # a snapshot holds all their attributes anyway
            own = {**own, **own["_modules"]}
            for name in words & own.keys():
                self._follow(own[name], words, owner, depth)
        else:
            self._items(own, words & own.keys(), words, depth)
        kinds = (value if isinstance(value, type) else type(value)).__mro__
        for place, kind in enumerate(kinds):
            for name in words & vars(kind).keys() if is_the_users(kind) else ():
                for heir in kinds[: place + 1]:  # any of them may come to override it
                    self._attribute(heir, name, words, owner, depth)

    def _attribute(
        self, holder: object, name: str, words: frozenset[str], owner: object, depth: int
    ) -> None:
        try:
            value = getattr(holder, name)
        except (AttributeError, ValueError):  # such as a closure's variable that is not yet set
            return
        if id(value) in self._modules:
            self._follow(value, words, owner, depth)
            return
        if value is getattr(holder, name) and self._is_new(holder, name):
            self.attributes.append((holder, name))
        self._follow(value, words, owner, depth)
