"""A schedule's attributes as plain values, which `torch.load(weights_only=True)` accepts."""

import copy
import warnings
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

_KIND = "__kind__"


class _UnsavableError(Exception):
    """Holds a value that has no plain form."""


def _is_schedule(value: Any) -> bool:
    return hasattr(value, "_family") and not isinstance(value, type)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        tensor = torch.from_numpy(value.copy())
        return {_KIND: "array", "values": tensor}
    if isinstance(value, (list, tuple, deque, set)):
        items = [_encode(item) for item in value]
        if isinstance(value, deque):
            return {_KIND: "deque", "values": items, "maxlen": value.maxlen}
        if isinstance(value, set):
            return {_KIND: "set", "values": items}
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, dict):
        return {_encode(key): _encode(v) for key, v in value.items()}
    if isinstance(value, torch.Generator):
        return {_KIND: "generator", "values": value.get_state()}
    if _is_schedule(value):
        return save_schedule(value)
    raise _UnsavableError(value)


def _decode(saved: Any, current: Any) -> Any:
    """`current` is the value being replaced: it lends its class, and the schedules inside it."""
    if isinstance(saved, Tensor):
        return saved.clone()
    if isinstance(saved, (list, tuple)):
        present = list(current) if isinstance(current, (list, tuple)) else []
        present += [None] * len(saved)
        items = [_decode(a, b) for a, b in zip(saved, present, strict=False)]
        return getattr(current, "_make", type(saved))(items)  # a named tuple has `_make`
    if not isinstance(saved, dict):
        return saved
    kind = saved.get(_KIND)
    if kind == "array":
        return saved["values"].cpu().numpy().copy()
    if kind == "deque":
        return deque(_decode(saved["values"], None), saved["maxlen"])
    if kind == "set":
        return set(saved["values"])
    if kind == "generator":
        return torch.Generator(getattr(current, "device", "cpu")).set_state(saved["values"].cpu())
    if kind == "schedule":
        load_schedule(current, saved)
        return current
    mapping = copy.copy(current) if isinstance(current, dict) else {}  # it may be a defaultdict
    values = {key: _decode(value, mapping.get(key)) for key, value in saved.items()}
    mapping.clear()
    mapping.update(values)
    return mapping


def save_attributes(schedule: Any) -> dict[str, Any]:
    state = {}
    for name, value in vars(schedule).items():
        try:
            state[name] = _encode(value)
        except _UnsavableError as error:
            own = type(schedule).state_dict.__module__ != f"{__package__}.base"
            if not (own or callable(error.args[0])):  # the user's code makes a function again
                warnings.warn(
                    f"{type(schedule).__name__}.{name} holds a {type(error.args[0]).__name__}, "
                    "which is left out of the checkpoint. If it changes in training, keep it as "
                    "numbers or tensors, or write state_dict and load_state_dict.",
                    RuntimeWarning,
                    stacklevel=2,
                )
    return state


def load_attributes(schedule: Any, state: dict[str, Any]) -> None:
    present = vars(schedule)
    values = {name: _decode(value, present.get(name)) for name, value in state.items()}
    for name in present.keys() - state.keys():
        if hasattr(type(schedule), name):  # it still had its class's default when it was saved
            with suppress(_UnsavableError):
                _encode(present[name])
                del present[name]
    present.update(values)


def save_schedule(schedule: Any) -> dict[str, Any]:
    return {_KIND: "schedule", "class": type(schedule).__name__, "state": schedule.state_dict()}


def load_schedule(schedule: Any, saved: dict[str, Any]) -> None:
    if type(schedule).__name__ != saved["class"]:
        raise ValueError(
            f"The checkpoint was written with the schedule {saved['class']}, where this optimizer "
            f"has {schedule!r}. Make the optimizer with the same r and q."
        )
    schedule.load_state_dict(saved["state"])


def rebuilt(saved: dict[str, Any], kind: type) -> Any:
    """A new schedule with the saved settings, if it is a built-in subclass of `kind`. Else None."""
    classes: list[Any] = [kind]
    for parent in classes:
        classes += [
            child
            for child in parent.__subclasses__()
            if child.__module__.startswith(f"{__package__}.")
        ]
    found = [child for child in classes[1:] if child.__name__ == saved["class"]]
    if not found:
        return None
    settings = {name: value for name, value in saved["state"].items() if name[0] != "_"}
    inner = {k: rebuilt(v, kind) for k, v in settings.items() if isinstance(v, dict)}
    return None if None in inner.values() else found[0](**{**settings, **inner})


def stand_in(value: Any) -> Any:
    """A copy of a schedule to try a checkpoint on. What cannot be copied (a file) is shared."""
    if _is_schedule(value):
        twin = object.__new__(type(value))
        vars(twin).update({name: stand_in(part) for name, part in vars(value).items()})
        return twin
    with suppress(Exception):
        return copy.deepcopy(value)
    return value
