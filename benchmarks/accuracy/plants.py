"""The default settings on generated plants that are hard in different ways."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torch_ekf as ekf

from ..datasets import INITIAL_WINDOW
from ..studies import Plan, Report, summary

_TEST_SAMPLES, _NOISE = 2000, 0.01


class Case(NamedTuple):
    plant: Callable[..., tuple[Tensor, Tensor]]
    samples: int
    states: int
    steps: int
    slow: bool = False


CASES = {
    "integrating": Case(ekf.data.motor_plant, 10_000, 2, 10_000),
    "integrating, slow=True": Case(ekf.data.motor_plant, 10_000, 2, 10_000, slow=True),
    "lightly damped": Case(ekf.data.resonant_plant, 4000, 2, 5000),
    "delayed": Case(ekf.data.delayed_plant, 4000, 10, 5000),
    "two outputs": Case(ekf.data.coupled_plant, 4000, 2, 5000),
    "short": Case(ekf.data.nonlinear_plant, 300, 2, 3000),
}


def relative_error(case: Case, seed: int) -> float:
    """Free-run RMSE on a fresh, noise-free record, in deviations of the training outputs."""
    torch.manual_seed(seed)
    (u, y), (u_test, y_test) = case.plant(case.samples), case.plant(_TEST_SAMPLES)
    u_test, y_test = (u_test - u.mean(0)) / u.std(0), (y_test - y.mean(0)) / y.std(0)
    u, y = (u - u.mean(0)) / u.std(0), (y - y.mean(0)) / y.std(0)
    net = ekf.nn.StateSpace(u.shape[1], case.states, y.shape[1], 8, slow=case.slow)
    noisy = y + _NOISE * torch.randn_like(y)
    ekf.fit(ekf.MultistreamEKF(net), u, noisy, steps=case.steps, progress=False)
    error = ekf.simulate(net, u_test, y_test[:INITIAL_WINDOW]) - y_test
    return error[INITIAL_WINDOW:].square().mean().sqrt().item()


def study(plan: Plan) -> Report:
    report, rows = Report(), []
    for kind, full in CASES.items():
        case = full._replace(steps=plan.length(full.steps))
        errors = [relative_error(case, seed) for seed in plan.seed_range(10)]
        rows.append((kind, case.plant.__name__, *case[1:4], summary(errors)))
    header = "Kind", "Generator", "Samples", "States", "Steps", "Relative free-run RMSE"
    report.table("Generated plants: median (range) over seeds.", header, rows)
    return report
