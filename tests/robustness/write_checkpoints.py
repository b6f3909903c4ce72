"""Writes the checkpoints that every later version must still load.

    python -m tests.robustness.write_checkpoints

Run it when a format is first released, and never again for that format.
"""

from pathlib import Path

import torch

import torch_ekf as ekf
from tests.robustness import table
from torch_ekf.optim.checkpoint import FORMAT_VERSION

FOLDER = Path(__file__).with_name("checkpoints")
# Between them, the checkpoints hold every schedule. Loading restores the schedules' settings.
SCHEDULES = {
    "gekf": lambda: {"r": ekf.InnovationR(0.9, 1e-10), "q": ekf.ErrorScaledQ(1e-3, anneal=False)},
    "dekf": lambda: {"r": ekf.LyapunovR(0.1), "q": ekf.MaxLikelihoodQ(1e-3, window=2)},
    "low-rank": lambda: {"r": ekf.RobustR(0.1), "q": ekf.ConstantQ(1e-3)},
    "rtrl": lambda: {"r": ekf.AnnealedR(1.0, 0.1, 9), "q": ekf.AnnealedQ(1e-3, 1e-5, 9)},
}


def build(case, seed):
    return case.build(seed, dtype=torch.float64, **SCHEDULES.get(case.name, dict)())


# These are left to their defaults, which a later version may change: the table's name, and options.
DEFAULTS = {
    "gekf": ("gekf", {}),
    "labels": ("dekf", {"cost": "binary_cross_entropy"}),
    "rtrl": ("rtrl-state", {}),
}


def build_by_default(name, backend, seed):
    entry, options = DEFAULTS[name]
    case = table.Case(entry, backend, *table.OPTIMIZERS[entry])
    return case, *case.build(seed, dtype=torch.float64, p0=None, r=None, q=None, **options)


def go_on(case, opt, batches):
    for x, y in batches:
        case.update(opt, x, y)


def write(name, case, model, opt):
    batches = [case.batch(seed, samples=2) for seed in range(7)]
    if name.endswith("labels"):
        batches = [(x, (y > 0).float()) for x, y in batches]
    go_on(case, opt, batches[:4])
    saved = {
        "model": {name: value.clone() for name, value in model.state_dict().items()},
        "optimizer": opt.state_dict(),
        "batches": batches[4:],
    }
    go_on(case, opt, saved["batches"])
    saved["weights"] = table.weights(model)
    path = FOLDER / f"format{FORMAT_VERSION}-{name}.pt"
    if not path.exists():
        torch.save(saved, path)


def main():
    FOLDER.mkdir(exist_ok=True)
    for case in table.CASES:
        if case.backend == "torch":
            write(case.name, case, *build(case, seed=0))
    for name in DEFAULTS:
        write(f"default-{name}", *build_by_default(name, "torch", seed=0))


if __name__ == "__main__":
    main()
