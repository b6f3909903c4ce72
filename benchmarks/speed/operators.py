"""Operator calls in one step of the tensor engine. On a GPU, most are a kernel launch each."""

from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

import torch_ekf as ekf

from . import workloads as load
from .timing import Work


class _Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += not func.is_view
        return func(*args, **(kwargs or {}))


def _count(work: Work, steps: int = 1) -> int:
    for _ in range(4):  # the first calls set up the state, and look at the inputs' units
        work()
    with _Counter() as counter:
        work()
    return round(counter.calls / steps)


def report() -> None:
    """On the meta device, which has no values to branch on."""
    bptt = {"derivatives": "bptt", "depth": 10, "decoupling": "node"}
    large = ekf.nn.RMLP("15-20R-15R-10R-1").to("meta")
    counts = {
        "Adam, 8-15-1, on the CPU": _count(load.adam(load.mlp(15))),
        "`GEKF`, 8-15-1": _count(load.update(ekf.GEKF(load.mlp(15).to("meta")))),
        "`GEKF`, 8-15-1, with constant R and Q": _count(
            load.update(ekf.GEKF(load.mlp(15).to("meta"), r=0.1, q=1e-6))
        ),
        "`DEKF`, 8-15-1": _count(load.update(ekf.DEKF(load.mlp(15).to("meta")))),
        "RTRL, 1-10R-1": _count(load.multistream(ekf.nn.RMLP("1-10R-1").to("meta"), 8, 20), 20),
        "BPTT(10), 15-20R-15R-10R-1, by node": _count(load.multistream(large, 16, 20, **bptt), 20),
    }
    print("| Step | Operator calls, views aside |\n|---|---|")
    for name, count in counts.items():
        print(f"| {name} | {count} |")
