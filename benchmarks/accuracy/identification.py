"""Free-run error on Silverbox, Wiener-Hammerstein and Cascaded Tanks."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

import torch_ekf as ekf
from torch_ekf.nn import RMLP, StateSpace

from ..datasets import INITIAL_WINDOW, Identification, identification
from ..speed import workloads
from ..studies import Plan, Report, Target, median, number, summary
from . import recipes

# For each test record. The published figures are from Champneys et al. 2024.
_RECIPES = {
    "silverbox": (recipes.silverbox, (0.28, 0.45, 0.23)),
    "wiener_hammerstein": (recipes.wiener_hammerstein, (0.24,)),
    "cascaded_tanks": (recipes.cascaded_tanks, (0.30,)),
}
_DEFAULTS = {  # states, hidden units, steps, and the better of the published LSTM and GRU
    "silverbox": (2, 10, 15_000, (1.11, 2.68, 0.95)),
    "wiener_hammerstein": (8, 10, 15_000, (3.97,)),
    "cascaded_tanks": (3, 8, 3_000, (0.401,)),
}
_QUICK_STEPS = 15_000
_HEADER = ("Data", "Record", "Test RMSE", "Unit", "Seconds a run")

Train = Callable[[], list[nn.Module]]


def _scores(plant: Identification, train: Train, seeds: range) -> tuple[dict, list[float]]:
    """Each test record's RMSE, and the seconds of training, for each seed."""
    errors: dict[str, list[float]] = {name: [] for name in plant.tests}
    seconds = []
    u, y = plant.train
    ekf.MultistreamEKF(RMLP("1-2R-1")).update(u[None, :10], y[None, :10])  # loads the kernels
    for seed in seeds:
        torch.manual_seed(seed)
        started = time.process_time()
        nets = train()
        seconds.append(time.process_time() - started)
        for name, (u, y) in plant.tests.items():
            error = plant.rmse(recipes.simulate(nets, u, y[:INITIAL_WINDOW]), name)
            errors[name].append(math.inf if math.isnan(error) else error)
    return errors, seconds


def _fitted(make: Callable[[], nn.Module], u: Any, y: Any, steps: int, r: Any = None) -> list:
    net = make()
    ekf.fit(ekf.MultistreamEKF(net, r=r and r()), u, y, steps=steps, progress=False)
    return [net]


def _rows(plant: Identification, errors: dict, seconds: list[float]) -> list[tuple]:
    return [(plant.name, n, summary(e), plant.unit, summary(seconds)) for n, e in errors.items()]


def by_recipe(plan: Plan) -> Report:
    report, rows = Report(), []
    for name, (recipe, limits) in _RECIPES.items():
        plant = identification(name, plan.data)
        train = partial(recipe, *plant.train, steps=plan.length(recipe.__defaults__[0]))
        errors, seconds = _scores(plant, train, plan.seed_range(5))
        rows += _rows(plant, errors, seconds)
        for (record, found), limit in zip(errors.items(), limits, strict=True):
            report.targets.append(Target(f"Recipe, {name} {record}", median(found), limit))
        report.targets.append(Target(f"Recipe, {name}, longest run (s)", max(seconds), 120))
    report.table("The recipes: median (range) over seeds.", _HEADER, rows)
    return report


def by_default(plan: Plan) -> Report:
    report, rows = Report(), []
    for name, (states, hidden, steps, limits) in _DEFAULTS.items():
        plant = identification(name, plan.data)
        make = partial(StateSpace, 1, states, 1, hidden)
        train = partial(_fitted, make, *plant.train, plan.length(steps))
        errors, seconds = _scores(plant, train, plan.seed_range(20))
        rows += _rows(plant, errors, seconds)
        for (record, found), limit in zip(errors.items(), limits, strict=True):
            label = f"Defaults, {name} {record}"
            report.targets.append(Target(label, median(found), limit))
            report.targets.append(Target(f"{label}, worst / median", max(found) / median(found), 2))
    report.table("No setting given: median (range) over seeds.", _HEADER, rows)
    return report


def quick(plan: Plan) -> Report:
    """A whole run on Silverbox, against as many single-sample Adam steps on a small MLP."""
    plant, steps = identification("silverbox", plan.data), plan.length(_QUICK_STEPS)
    report, rows = Report(), []
    for label, make, limit in [
        ("StateSpace(1, 2, 1, 10)", partial(StateSpace, 1, 2, 1, 10), 0.36),
        ('RMLP("1-10R-1")', partial(RMLP, "1-10R-1"), 0.45),
    ]:
        train = partial(_fitted, make, *plant.train, steps)
        errors, seconds = _scores(plant, train, plan.seed_range(5))
        adam = workloads.adam(workloads.mlp(15))
        adam()
        started = time.process_time()
        for _ in range(steps):
            adam()
        yardstick = time.process_time() - started
        rows.append((label, summary(errors["multisine"]), summary(seconds), number(yardstick)))
        report.targets.append(Target(label, median(errors["multisine"]), limit))
        report.targets.append(Target(f"{label}, longest run / Adam", max(seconds) / yardstick, 1))
    header = "Network", "Multisine RMSE (mV)", "Seconds a run", "Seconds for Adam's steps"
    report.table(f"Silverbox, {steps:,} steps.", header, rows)
    return report


def outliers(plan: Plan) -> Report:
    plant, steps = identification("silverbox", plan.data), plan.length(_QUICK_STEPS)
    (u, y), draws = plant.train, torch.Generator().manual_seed(0)
    hit, sign, size = torch.rand(3, *y.shape, generator=draws)
    spoiled = y + (hit < 0.05) * (sign - 0.5).sign() * (3 + 7 * size)
    report, errors = Report(), {}
    for label, targets, r in [
        ("Clean, default R", y, None),
        ("Outliers, default R", spoiled, None),
        ("Outliers, RobustR", spoiled, ekf.RobustR),
    ]:
        train = partial(_fitted, partial(StateSpace, 1, 2, 1, 10), u, targets, steps, r)
        errors[label] = _scores(plant, train, plan.seed_range(5))[0]["multisine"]
    caption = "Silverbox, with 5% of the training targets moved by 3 to 10 standard deviations."
    rows = [(label, summary(found)) for label, found in errors.items()]
    report.table(caption, ("Training", "Multisine RMSE (mV)"), rows)
    clean, _, robust = map(median, errors.values())
    report.targets.append(Target("RobustR with outliers / clean", robust / clean, 2))
    return report
