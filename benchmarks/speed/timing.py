"""Timing on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch

Work = Callable[[], object]


clock: Callable[[], float] = time.perf_counter  # `--cpu-time` replaces it


def _now() -> float:
    if torch.get_default_device().type != "cpu":
        torch.accelerator.synchronize()
    return clock()


def _seconds(work: Work, calls: int) -> float:
    start = _now()
    for _ in range(calls):
        work()
    return (_now() - start) / calls


def side_by_side(
    works: Mapping[str, Work], rounds: int = 9, least_calls: Mapping[str, int] | None = None
) -> dict[str, float]:
    """Median seconds a call. The works take turns, so a slow spell hits them all.

    `least_calls` makes a turn long enough to include work that is done only now and then.
    """
    calls = {}
    for name, work in works.items():
        for _ in range(2):  # the first step sets the prior, and the second loads the kernels
            work()
        calls[name] = max(round(0.05 / _seconds(work, 1)), (least_calls or {}).get(name, 1))
    turns = [{name: _seconds(w, calls[name]) for name, w in works.items()} for _ in range(rounds)]
    return {name: statistics.median(turn[name] for turn in turns) for name in works}


def readable(seconds: float) -> str:
    if seconds < 1e-5:
        return f"{seconds * 1e6:.1f} µs"
    if seconds < 1e-3:
        return f"{seconds * 1e6:.0f} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
