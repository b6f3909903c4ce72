"""numba twins of the hot functions. numba is imported when the first one is asked for.

A kernel fills arrays that its caller made and returns only numbers: handing an array back runs
Python inside the call, where Ctrl-C becomes a SystemError.
"""

import gc
from importlib import import_module
from typing import Any

_HOMES = {
    "rows": ("screen", "track"),
    "weights": ("add_to_weights", "read_weights"),
    "network": ("static_jacobian", "window_jacobian", "simulate"),
    "streams": ("rtrl_step", "guard_streams", "correct_state"),
    "covariance": (
        "condition",
        "dense_multiply",
        "dense_commit",
        "blocks_multiply",
        "blocks_commit",
    ),
}


def _load(home: str) -> Any:
    """numba makes enough objects to set off full collections, each a sweep of all of torch."""
    collecting = gc.isenabled()
    try:
        gc.disable()
        module = import_module(f"{__name__}.{home}")
        # The first call of a kernel would do this, and it imports the rest of numba.
        import_module("numba.core.registry").cpu_target.target_context.refresh()
        return module
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_load(home), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
