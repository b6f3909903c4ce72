"""Static regression and its intervals."""

import math
import statistics
import time
from typing import Any

import torch
from torch import nn

import torch_ekf as ekf

from ..datasets import Regression, uci
from ..studies import Plan, Report, Target, median, number

_FORMS: dict[str, dict[str, Any]] = {
    "dense": {},
    "square root, q=0": {"form": "square_root", "q": 0.0},
    "sequential": {"form": "sequential"},
    "layer blocks": {"decoupling": "layer"},
    "node blocks": {"decoupling": "node"},
    "diagonal": {"decoupling": "weight"},
    "rank 20": {"rank": 20},
}


def _mlp(inputs: int, hidden: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, 1)).double()


def _predicted(
    problem: Regression, seed: int, epochs: float, batch: int | None = None, **options: Any
) -> tuple:
    optimizer = ekf.KalmanOptimizer(_mlp(8, 50, seed), **options)
    ekf.fit(optimizer, *problem.train, epochs=epochs, batch_size=batch, progress=False)
    return optimizer.predict(problem.test.x)


def regression(plan: Plan) -> Report:
    report, rows = Report(), []
    for name, epochs, limit in [("kin8nm", 3, 0.075), ("concrete", 10, 4.8)]:
        errors, seconds = [], []
        for split in plan.seed_range(20):
            problem, started = uci(name, split, plan.data), time.process_time()
            errors.append(problem.rmse(_predicted(problem, split, epochs * plan.scale)[0]))
            seconds.append(time.process_time() - started)
        mean, spread = statistics.fmean(errors), statistics.pstdev(errors) / math.sqrt(len(errors))
        rows.append((name, epochs, f"{number(mean)} ± {spread:.2g}", number(median(seconds))))
        report.targets.append(Target(f"{name}, mean over the splits", mean, limit))
    header = "Data", "Epochs", "Test RMSE", "Seconds a run"
    report.table("8-50-1, default settings: mean and standard error over splits.", header, rows)
    return report


def intervals(plan: Plan) -> Report:
    report, rows = Report(), []
    problems = [uci("kin8nm", split, plan.data) for split in plan.seed_range(3)]
    for label, options in _FORMS.items():
        errors, covered = [], []
        for seed, problem in enumerate(problems):
            mean, variance = _predicted(problem, seed, 3 * plan.scale, 4, **options)
            errors.append(problem.rmse(mean))
            covered.append((mean - problem.test.y).abs() <= 1.96 * variance.sqrt())
        percent = 100 * torch.cat(covered).double().mean().item()
        rows.append((label, number(statistics.fmean(errors)), number(percent)))
        report.targets.append(Target(f"Coverage, {label}: points from 95%", abs(percent - 95), 3))
    report.table("kin8nm, 3 epochs.", ("P", "Test RMSE", "Inside the 95% interval (%)"), rows)
    return report
