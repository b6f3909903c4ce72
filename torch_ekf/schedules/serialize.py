"""A schedule's attributes as plain values, which `torch.load(weights_only=True)` accepts."""

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

_KIND = "__kind__"


class _UnsavableError(Exception):
    """A function or other object: a setting that the user's code makes again."""


def _encode(value: Any, arrays_as_tensors: bool) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, np.ndarray):
        tensor = torch.from_numpy(value.copy())
        return tensor if arrays_as_tensors else {_KIND: "array", "values": tensor}
    if isinstance(value, (list, tuple, deque)):
        items = [_encode(item, arrays_as_tensors) for item in value]
        if isinstance(value, deque):
            return {_KIND: "deque", "values": items, "maxlen": value.maxlen}
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, dict):
        return {_encode(key, True): _encode(v, arrays_as_tensors) for key, v in value.items()}
    if hasattr(value, "_family"):
        return save_schedule(value)
    raise _UnsavableError


def _decode(saved: Any, current: Any, device: torch.device | None = None) -> Any:
    if isinstance(saved, Tensor):
        return saved.to(device, copy=True)
    if isinstance(saved, (list, tuple)):
        present = list(current) if isinstance(current, (list, tuple)) else []
        present += [None] * len(saved)
        return type(saved)(_decode(a, b) for a, b in zip(saved, present, strict=False))
    if not isinstance(saved, dict):
        return saved
    kind = saved.get(_KIND)
    if kind == "array":
        return saved["values"].cpu().numpy().copy()
    if kind == "deque":
        return deque(_decode(saved["values"], None), saved["maxlen"])
    if kind == "schedule":
        load_schedule(current, saved)
        return current
    present_by_key = current if isinstance(current, dict) else {}
    return {key: _decode(value, present_by_key.get(key)) for key, value in saved.items()}


def save_attributes(schedule: Any) -> dict[str, Any]:
    state = {}
    for name, value in vars(schedule).items():
        with suppress(_UnsavableError):
            state[name] = _encode(value, schedule._built_in)
    return state


def load_attributes(schedule: Any, state: dict[str, Any]) -> None:
    present = vars(schedule)
    present.update({name: _decode(value, present.get(name)) for name, value in state.items()})


def save_schedule(schedule: Any) -> dict[str, Any]:
    return {_KIND: "schedule", "class": type(schedule).__name__, "state": schedule.state_dict()}


def load_schedule(schedule: Any, saved: dict[str, Any]) -> None:
    if type(schedule).__name__ != saved["class"]:
        raise ValueError(
            f"The checkpoint was written with the schedule {saved['class']}, where this optimizer "
            f"has {schedule!r}. Make the optimizer with the same r and q."
        )
    schedule.load_state_dict(saved["state"])
