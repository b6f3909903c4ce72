"""The price of a step, against Adam, the memory's speed, and other EKF code."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch

import torch_ekf as ekf

from . import workloads as load
from .timing import readable, side_by_side

_PENDING = 32  # a dense P applies its downdates this many rows at a time


class Row(NamedTuple):
    work: str
    seconds: float
    reference: str
    reference_seconds: float


def _small() -> Iterator[Row]:
    for hidden in (15, 50):
        works = {
            "ours": load.update(ekf.GEKF(load.mlp(hidden))),
            "adam": load.adam(load.mlp(hidden)),
        }
        works["torch"] = load.update(ekf.GEKF(load.mlp(hidden), backend="torch"))
        works |= _peers(hidden)
        times = side_by_side(works)
        name = f"`GEKF.update`, 8-{hidden}-1"
        yield Row(name, times["ours"], "Adam step", times["adam"])
        yield from (Row(name, times["ours"], peer, times[peer]) for peer in _peers_in(times))
        yield Row(f"{name}, PyTorch path", times["torch"], "Adam step", times["adam"])


def _peers(hidden: int) -> dict:
    works = {"jacrev + textbook update": load.textbook(load.mlp(hidden))}
    theirs = load.sekf(load.mlp(hidden))
    return works | ({"`sekf`": theirs} if theirs else {})


def _peers_in(times: dict[str, float]) -> list[str]:
    return [name for name in ("jacrev + textbook update", "`sekf`") if name in times]


def _large() -> Iterator[Row]:
    P = torch.randn(5001, 5001, dtype=torch.float64)
    works = {b: load.update(ekf.GEKF(load.mlp(500), backend=b)) for b in ("numba", "torch")}
    least = dict.fromkeys(works, _PENDING)
    times = side_by_side({**works, "read": P.sum}, 5, least)
    name = "`GEKF.update`, 8-500-1"
    yield Row(name, times["numba"], "one read of P", times["read"])
    yield Row(f"{name}, PyTorch path", times["torch"], "one read of P", times["read"])
    times = side_by_side({"numba": works["numba"], **_peers(500)}, 1, least)
    yield from (Row(name, times["numba"], peer, times[peer]) for peer in _peers_in(times))


def _batch() -> Iterator[Row]:
    P, H = torch.randn(1501, 1501, dtype=torch.float64), torch.randn(32, 1501, dtype=torch.float64)
    works = {
        "ours": load.update(ekf.GEKF(load.mlp(150)), 32),
        "bare": lambda: (H @ P, P.addmm_(H.T, H, alpha=-1e-6)),
    }
    times = side_by_side(works)
    yield Row(
        "`GEKF.update`, 32 samples, 8-150-1", times["ours"], "its two products", times["bare"]
    )


def _no_kernel() -> Iterator[Row]:
    works = {backend: load.observe(load.Handwritten(), backend) for backend in ("auto", "torch")}
    times = side_by_side({**works, "adam": load.adam(load.Handwritten())})
    name = "`observe` + `step`, own 8-15-1 class"
    yield Row(name, times["auto"], "Adam step", times["adam"])
    yield Row(f"{name}, PyTorch path", times["torch"], "Adam step", times["adam"])


def _recurrent() -> Iterator[Row]:
    works = {
        "ours": load.multistream(ekf.nn.StateSpace(1, 2, 1, 10), 8, 200, estimate_state=True),
        "live": load.multistream(ekf.nn.StateSpace(1, 2, 1, 10), 8, 1),
        "adam": load.adam(load.mlp(15)),
    }
    times = side_by_side(works)
    name = "Multistream step, 8 streams, `StateSpace(1, 2, 1, 10)`"
    yield Row(name, times["ours"] / 200, "Adam step, 8-15-1", times["adam"])
    yield Row("The same, one call a time step", times["live"], "Adam step, 8-15-1", times["adam"])

    shape = "15-20R-15R-10R-1"
    options = {"derivatives": "bptt", "depth": 10, "decoupling": "node"}
    works = {
        backend: load.multistream(ekf.nn.RMLP(shape), 16, 20, backend=backend, **options)
        for backend in ("numba", "torch")
    }
    windows = itertools.repeat((torch.randn(16, 10, 15), torch.randn(16, 10, 1)))
    times = side_by_side({**works, "adam": load.adam(ekf.nn.RMLP(shape), windows)})
    name = f"{shape}, by node, 16 streams, BPTT(10)"
    yield Row(name, times["numba"] / 20, "Adam step on the windows", times["adam"])
    yield Row(
        "The same, PyTorch path", times["torch"] / 20, "Adam step on the windows", times["adam"]
    )


def measure() -> list[Row]:
    return [row for part in (_small, _large, _batch, _no_kernel, _recurrent) for row in part()]


def report(threads: list[int]) -> None:
    columns = []
    for count in threads:
        torch.set_num_threads(count)
        columns.append(measure())
    torch.set_num_threads(threads[0])
    heads = " | ".join(f"Ratio, {count} thread{'s' * (count > 1)}" for count in threads)
    print(f"| Work | Time | Against | Its time | {heads} |\n|{'---|' * (4 + len(threads))}")
    for rows in zip(*columns, strict=True):
        work, seconds, reference, theirs = rows[0]
        ratios = [row.seconds / row.reference_seconds for row in rows]
        shown = " | ".join(f"{r:.2f}" if r >= 0.15 else f"1/{1 / r:.0f}" for r in ratios)
        print(f"| {work} | {readable(seconds)} | {reference} | {readable(theirs)} | {shown} |")
