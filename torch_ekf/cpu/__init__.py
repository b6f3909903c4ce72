"""The compiled engine: the only place where a step meets NumPy or numba.

Its modules import numba, which is slow, so they are asked for through `load` when first needed.
"""

import gc
from functools import cache
from importlib import import_module


@cache
def load() -> None:
    """numba makes enough objects to set off full collections, each a sweep of all of torch."""
    collecting = gc.isenabled()
    try:
        gc.disable()
        import_module(f"{__name__}.filter")
        # The first call of a kernel would do this, and it imports the rest of numba.
        import_module("numba.core.registry").cpu_target.target_context.refresh()
    finally:
        if collecting:
            gc.enable()
