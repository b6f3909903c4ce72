"""How kernels are compiled and cached."""

import sys
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

# Sums may be reordered and fused, but NaN keeps its meaning: the guards rely on it.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the result on disk."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache directory: compile in every process
        return njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as a part of each."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return njit(**options)(function)


class _Notice(event.Listener):
    """Says, once, why the first step waits."""

    given = False

    def on_start(self, started: Any) -> None:
        ours = str(started.data["dispatcher"].py_func.__module__).startswith(f"{__package__}.")
        if ours and not self.given:
            self.given = True
            print(
                "torch_ekf: compiling CPU kernels, which takes some seconds. They are cached on "
                'disk for later runs; backend="torch" needs none.',
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Notice())
