"""Checks on settings, each with a message that names the argument."""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real

from torch import Tensor


def number(name: str, value: object, *, zero: bool = False, most: float = math.inf) -> float:
    """A finite number above 0 (or from 0, with `zero`) and at most `most`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not zero) or result > most:
        low = "at least 0" if zero else "above 0"
        high = "finite" if most == math.inf else f"at most {most:g}"
        raise ValueError(f"{name} must be {low} and {high}, got {value!r}.")
    return result


def integer(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("torch_ekf.", "torch.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def choice(name: str, value: object, options: Collection[object]) -> None:
    if value not in tuple(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
