"""Step time against the number of weights, as a log-log plot."""

from pathlib import Path

from matplotlib import pyplot

import torch_ekf as ekf

from . import workloads as load
from .timing import side_by_side

_HIDDEN = (3, 10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000)
# Each with the widest hidden layer that it is run on.
_METHODS = {
    "Adam": (load.adam, 100_000),
    "GEKF": (lambda model: load.update(ekf.GEKF(model)), 1000),
    "DEKF, blocks of 64": (lambda model: load.update(ekf.DEKF(model, decoupling=64)), 100_000),
    "DEKF, by weight": (lambda model: load.update(ekf.DEKF(model, decoupling="weight")), 100_000),
    "LowRankEKF, rank 16": (lambda model: load.update(ekf.LowRankEKF(model)), 100_000),
}


def report(path: Path) -> None:
    curves: dict[str, list[tuple[int, float]]] = {name: [] for name in _METHODS}
    for hidden in _HIDDEN:
        works = {
            n: make(load.mlp(hidden)) for n, (make, most) in _METHODS.items() if hidden <= most
        }
        for name, seconds in side_by_side(works, 3, {"GEKF": 32}).items():
            curves[name].append((10 * hidden + 1, seconds))
    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    for name, curve in curves.items():
        ax.loglog(*zip(*curve, strict=True), "k--" if name == "Adam" else "o-", label=name, ms=3)
    ax.set(xlabel="weights", ylabel="seconds a step (one sample)")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
