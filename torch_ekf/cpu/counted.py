"""Decorators for the kernels that allocate."""

from typing import Any

from numba import njit

from . import jit as jit

_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
kernel = njit(cache=True, **_OPTIONS)
helper = njit(**_OPTIONS)
