"""The tensor engine's step under `compile=True`: its time, and its number of kernels."""

import time

import torch
from torch._inductor import config, metrics

import torch_ekf as ekf

from . import workloads as load
from .timing import readable, side_by_side

_STEPS = {
    "`GEKF`, 8-15-1": lambda **options: load.update(ekf.GEKF(load.mlp(15), **options)),
    "`DEKF`, 8-15-1": lambda **options: load.update(ekf.DEKF(load.mlp(15), **options)),
    "RTRL, 1-10R-1": lambda **options: load.multistream(ekf.nn.RMLP("1-10R-1"), 8, 1, **options),
    "BPTT(10), 1-10R-1": lambda **options: load.multistream(
        ekf.nn.RMLP("1-10R-1"), 8, 1, derivatives="bptt", **options
    ),
}


def _library_calls() -> int:
    """The products and factorisations that Inductor leaves to BLAS and LAPACK."""
    return torch._dynamo.utils.counters["inductor"]["extern_calls"]


def report() -> None:
    print(
        "| Step | Eager | Compiled | Fused kernels | Library calls | Compiling |\n"
        + "|---" * 6
        + "|"
    )
    for name, make in _STEPS.items():
        works = {flag: make(backend="torch", compile=flag) for flag in (False, True)}
        metrics.reset()
        calls, start = _library_calls(), time.perf_counter()
        with config.patch(force_disable_caches=True):
            for _ in range(12):  # past the first step and the filling of the window
                works[True]()
        waited, calls = time.perf_counter() - start, _library_calls() - calls
        for _ in range(12):
            works[False]()
        eager, compiled = map(readable, side_by_side(works).values())
        kernels = metrics.generated_kernel_count
        print(
            f"| {name} | {eager} | {compiled} | {kernels} | {calls} | {waited:.0f} s |", flush=True
        )
