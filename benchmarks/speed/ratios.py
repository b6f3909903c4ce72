"""The price of a step, against Adam, the memory's speed, and other EKF code."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import nn

import torch_ekf as ekf

from . import workloads as load
from .models import Handwritten, Oscillator, WithHead
from .timing import Work, readable, side_by_side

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
        yield Row(f"{name}, tensor engine", times["torch"], "Adam step", times["adam"])


def _peers(hidden: int) -> dict:
    works = {"jacrev + textbook update": load.textbook(load.mlp(hidden))}
    theirs = load.sekf(load.mlp(hidden))
    return works | ({"`sekf`": theirs} if theirs else {})


def _peers_in(times: dict[str, float]) -> list[str]:
    return [name for name in ("jacrev + textbook update", "`sekf`") if name in times]


def _large() -> Iterator[Row]:
    P = torch.randn(5001, 5001, dtype=torch.float64)
    works = {b: load.update(ekf.GEKF(load.mlp(500), backend=b)) for b in ("auto", "torch")}
    least = dict.fromkeys(works, _PENDING)
    times = side_by_side({**works, "read": P.sum}, 5, least)
    name = "`GEKF.update`, 8-500-1"
    yield Row(name, times["auto"], "one read of P", times["read"])
    yield Row(f"{name}, tensor engine", times["torch"], "one read of P", times["read"])
    times = side_by_side({"auto": works["auto"], **_peers(500)}, 1, least)
    yield from (Row(name, times["auto"], peer, times[peer]) for peer in _peers_in(times))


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


def _observed() -> Iterator[Row]:
    works = {backend: load.observe(Handwritten(), backend) for backend in ("auto", "torch")}
    times = side_by_side({**works, "adam": load.adam(Handwritten())})
    name = "`observe` + `step`, own 8-15-1 class"
    yield Row(name, times["auto"], "Adam step", times["adam"])
    yield Row(f"{name}, tensor engine", times["torch"], "Adam step", times["adam"])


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
        for backend in ("auto", "torch")
    }
    windows = itertools.repeat((torch.randn(16, 10, 15), torch.randn(16, 10, 1)))
    times = side_by_side({**works, "adam": load.adam(ekf.nn.RMLP(shape), windows)})
    name = f"{shape}, by node, 16 streams, BPTT(10)"
    yield Row(name, times["auto"] / 20, "Adam step on the windows", times["adam"])
    yield Row(
        "The same, tensor engine", times["torch"] / 20, "Adam step on the windows", times["adam"]
    )


def _in_adam_steps(works: dict[str, tuple[Work, int]]) -> Iterator[Row]:
    """Each work has so many filter steps to a call."""
    times = side_by_side({"adam": load.adam(load.mlp(15)), **{k: v[0] for k, v in works.items()}})
    for name, (_, steps) in works.items():
        yield Row(name, times[name] / steps, "Adam step, 8-15-1", times["adam"])


def _runs() -> Iterator[Row]:
    steps = 4000 if torch.get_default_device().type == "cpu" else 200
    (x, y), (u, record) = next(load.batches(steps)), ekf.data.nonlinear_plant(4000)
    plant = ekf.MultistreamEKF(ekf.nn.StateSpace(1, 2, 1, 10))
    return _in_adam_steps(
        {
            "A step inside `fit`, 8-15-1, one sample": (
                load.fit(ekf.GEKF(load.mlp(15)), x, y, steps, batch_size=1),
                steps,
            ),
            "A step inside `fit`, `StateSpace(1, 2, 1, 10)`, 16 streams": (
                load.fit(plant, u, record, steps),
                steps,
            ),
            "`GEKF.update`, 256 samples": (load.update(ekf.GEKF(load.mlp(15)), 256), 1),
            "`observe` + `backward` + `step`, 256 samples": (
                load.observe(Handwritten(), samples=256, backward=True),
                1,
            ),
        }
    )


def _own() -> Iterator[Row]:
    works = {
        "`GEKF.update`, own 8-15-1 class": (load.update(ekf.GEKF(Handwritten())), 1),
        "`GEKF.update`, 8-15-1, own R": (load.update(ekf.GEKF(load.mlp(15), r=load.FlooredR())), 1),
        "`GEKF.update`, 8-15-1, own Q": (
            load.update(ekf.GEKF(load.mlp(15), q=load.FollowingQ())),
            1,
        ),
    }
    nets = {f"{kind.__name__}(8)": WithHead(kind) for kind in (nn.RNN, nn.GRU, nn.LSTM)}
    for name, net in {**nets, "RK4 grey box": Oscillator()}.items():
        works[f"A time step, own {name}, 16 streams"] = (
            load.multistream(net, 16, 100, estimate_state=True),
            100,
        )
    for kind in (nn.GRU, nn.LSTM):
        work = load.multistream(WithHead(kind), 16, 10, estimate_state=True, backend="torch")
        works[f"A time step, own {kind.__name__}(8), tensor engine"] = work, 10
    large = load.multistream(ekf.nn.StateSpace(3, 28, 3, 10), 16, 10, 3, estimate_state=True)
    return _in_adam_steps({**works, "A time step, `StateSpace(3, 28, 3, 10)`": (large, 10)})


def measure() -> list[Row]:
    return [
        row
        for part in (_small, _runs, _own, _large, _batch, _observed, _recurrent)
        for row in part()
    ]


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
        shown = " | ".join(f"{r:.2g}" if r < 1 else f"{r:.2f}" for r in ratios)
        print(f"| {work} | {readable(seconds)} | {reference} | {readable(theirs)} | {shown} |")
