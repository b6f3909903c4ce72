"""Time and peak memory as each size grows tenfold. Every case runs in a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torch_ekf as ekf

from . import workloads as load
from .timing import readable

Case = Callable[[], tuple[float, str]]  # returns seconds a step, and a remark


def _peak() -> float:
    """Bytes. Under Linux, `ru_maxrss` would start at the parent's peak."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _timed(work: Callable[[], object], calls: int, steps: int = 1) -> float:
    start = time.process_time()  # there is one thread
    for _ in range(calls):
        work()
    return (time.process_time() - start) / calls / steps


def _dense(hidden: int, backend: str) -> tuple[float, str]:
    seconds = _timed(load.update(ekf.GEKF(load.mlp(hidden), backend=backend)), 64)
    return seconds, f"P is {8 * (10 * hidden + 1) ** 2 / 1e6:.0f} MB"


def _streams(streams: int) -> tuple[float, str]:
    return _timed(load.multistream(ekf.nn.StateSpace(1, 2, 1, 10), streams, 500), 2, 500), ""


def _record(length: int) -> tuple[float, str]:
    u = torch.randn(length, 1)
    y, optimizer = u.roll(1, 0).tanh(), ekf.MultistreamEKF(ekf.nn.StateSpace(1, 2, 1, 10))
    seconds = _timed(lambda: ekf.fit(optimizer, u, y, steps=5000, progress=False), 1, 5000)
    return seconds, f"the record is {8 * length / 1e6:.1f} MB"


def _tall(rows: int) -> tuple[float, str]:
    optimizer, x = ekf.GEKF(load.mlp(15)), torch.randn(rows, 8)
    return _timed(lambda: optimizer.update(x, x[:, :1].sin()), 2), ""


def _long(steps: int) -> tuple[float, str]:
    return _timed(load.update(ekf.GEKF(load.mlp(15))), steps), ""


def _wide(
    make: Callable[..., ekf.KalmanOptimizer], width: int, samples: int, steps: int
) -> tuple[float, str]:
    model = nn.Sequential(
        nn.Linear(8, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    )
    x, y = next(load.batches(samples * steps + 500))
    optimizer, parts = make(model), zip(x[500:].split(samples), y[500:].split(samples), strict=True)

    def loss() -> float:
        return nn.functional.mse_loss(model(x[:500]), y[:500]).item()

    before = loss()
    seconds = _timed(lambda: optimizer.update(*next(parts)), steps)
    return seconds, f"held-out loss {before:.2f} to {loss():.2f} in {steps} steps of {samples}"


CASES: dict[str, Case] = {
    "`GEKF`, 501 weights": partial(_dense, 50, "auto"),
    "`GEKF`, 5,001 weights": partial(_dense, 500, "auto"),
    "`GEKF`, 5,001 weights, tensor engine": partial(_dense, 500, "torch"),
    "Multistream, 8 streams": partial(_streams, 8),
    "Multistream, 80 streams": partial(_streams, 80),
    "`fit`, record of 100,000": partial(_record, 100_000),
    "`fit`, record of 1,000,000": partial(_record, 1_000_000),
    "`GEKF`, 151 weights, batch of 10,000": partial(_tall, 10_000),
    "`GEKF`, 151 weights, batch of 100,000": partial(_tall, 100_000),
    "`GEKF`, 151 weights, batch of 1,000,000": partial(_tall, 1_000_000),
    "`GEKF`, 151 weights, 100,000 steps": partial(_long, 100_000),
    "`GEKF`, 151 weights, 1,000,000 steps": partial(_long, 1_000_000),
    "`DEKF`, blocks of 64, 100,777 weights": partial(
        _wide, partial(ekf.DEKF, decoupling=64), 312, 8, 150
    ),
    "`DEKF`, by node, 100,777 weights": partial(_wide, ekf.DEKF, 312, 8, 150),
    "`LowRankEKF`, 100,777 weights": partial(_wide, ekf.LowRankEKF, 312, 8, 150),
    "`LowRankEKF`, 1,011,001 weights": partial(_wide, ekf.LowRankEKF, 1000, 8, 30),
}


def _run(name: str) -> tuple[float, float, float, str]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for backend in ("auto", "torch"):  # so that loading code is not counted
        _timed(load.update(ekf.GEKF(load.mlp(15), backend=backend)), 40)
    load.update(ekf.DEKF(load.mlp(2)))()
    load.multistream(ekf.nn.StateSpace(1, 2, 1, 2), 2, 2)()
    before = _peak()
    seconds, remark = CASES[name]()
    return seconds, _peak() - before, _peak(), remark


def report() -> None:
    print("| Case | Step | Peak memory added | Whole process | |\n|---|---|---|---|---|")
    for name in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, added, whole, remark = pool.submit(_run, name).result()
        sizes = f"{added / 1e6:,.0f} MB | {whole / 1e6:,.0f} MB"
        print(f"| {name} | {readable(seconds)} | {sizes} | {remark} |", flush=True)
