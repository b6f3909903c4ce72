"""Rubio, Lughofer, Angelov et al., section 4: RLS, the EKF and the fuzzy filter between them."""

import math
from typing import NamedTuple

import torch
from torch import nn

import torch_ekf as ekf

from ..studies import Plan, Report, Target, median, summary
from .common import DOUBLE, rmse, uniform_weights

G1, R2, TEST_ROWS, NORM_EVERY = 1e3, 0.2, 200, 10


class Example(NamedTuple):
    r1: float
    largest_weight: float
    published: dict[str, tuple[float, float]]  # training and test RMSE
    limits: tuple[float, float]


EXAMPLES = {
    1: Example(
        0.3,
        0.5,
        {"RLS": (0.0693, 0.0153), "EKF": (0.0547, 0.0367), "Fuzzy": (0.0518, 0.0153)},
        (0.045, 0.025),
    ),
    2: Example(
        0.1,
        1.0,
        {"RLS": (0.1892, 0.0320), "EKF": (0.1125, 0.0273), "Fuzzy": (0.1087, 0.0263)},
        (0.10, 0.10),
    ),
}


def _train(seed: int, steps: int, example: int, method: str) -> tuple[float, float, list[float]]:
    """The RMSE while learning, the frozen test RMSE, and the spectral norms of P."""
    torch.manual_seed(seed)
    r1, largest_weight = EXAMPLES[example][:2]
    layers = nn.Linear(3, 5, bias=False), nn.Tanh(), nn.Linear(5, 1, bias=False)
    net = uniform_weights(nn.Sequential(*layers), 0, largest_weight)
    x, y = ekf.data.fuzzy_plant(steps + TEST_ROWS, example=example, dtype=DOUBLE)
    q = {"RLS": 0.0, "EKF": ekf.ConstantQ(r1), "Fuzzy": r1}[method]
    optimizer, squares, norms = ekf.FuzzyEKF(net, p0=G1, r=R2, q=q), 0.0, []
    for step, row in enumerate(zip(x[:steps].split(1), y[:steps].split(1), strict=True)):
        squares += float(optimizer.update(*row))
        if step % NORM_EVERY == 0:
            norms.append(float(torch.linalg.eigvalsh(optimizer.covariance())[-1]))
    return math.sqrt(squares / steps), rmse(net(x[steps:]), y[steps:]), norms


def study(plan: Plan) -> Report:
    report, rows, steps, seeds = Report(), [], plan.length(3000), plan.seed_range(5)
    for (example, setting), axes in zip(EXAMPLES.items(), report.panels("fuzzy", 2), strict=True):
        for method, (paper_train, paper_test) in setting.published.items():
            runs = [_train(seed, steps, example, method) for seed in seeds]
            train, test, norms = zip(*runs, strict=True)
            scores = f"{paper_train:.4f}", summary(train), f"{paper_test:.4f}", summary(test)
            rows.append([example, method, *scores, f"{max(map(max, norms)):,.3f}"])
            axes.plot(range(0, steps, NORM_EVERY), norms[0], label=method)
            if method == "Fuzzy":
                name = f"Fuzzy, example {example}"
                report.targets += [
                    Target(f"{name}: training RMSE", median(train), setting.limits[0]),
                    Target(f"{name}: test RMSE", median(test), setting.limits[1]),
                ]
        axes.axhline(G1 + setting.r1 / 4, color="k", linestyle=":", label="the fuzzy bound")
        axes.set(title=f"Example {example}, first seed", xlabel="step", ylabel=r"$\|P\|_2$")
        axes.legend()
    report.table(
        f"RMSE over {steps:,} training steps and {TEST_ROWS} test rows, {len(seeds)} seeds:",
        ["Example", "Method", "Paper, training", "Training", "Paper, test", "Test", "Largest ‖P‖₂"],
        rows,
    )
    return report
