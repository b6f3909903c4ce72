"""Predict, then update: the default Q beside a grid of constant ones."""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torch_ekf as ekf

from ..datasets import etth2, gas_turbine
from ..studies import Plan, Report, Target, median, number, summary
from .training import mlp

_GRID = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_WINDOW = 48


class Stream(NamedTuple):
    x: Tensor  # (steps, samples, features)
    y: Tensor  # (steps, samples, 1)
    unscored: int  # steps
    hidden: int
    unit: float = 1.0  # of the squared error


def _turbine(plan: Plan, seed: int) -> Stream:
    problem = gas_turbine(plan.data)
    x, y = (torch.cat(parts)[:, None] for parts in zip(problem.train, problem.test, strict=True))
    return Stream(x, y, len(problem.train.x), 16, problem.scale**2)


def _transformer(plan: Plan, seed: int) -> Stream:
    """The seven channels share a network, which sees differences from the last value."""
    train, test = etth2(plan.data)
    windows = torch.cat([train, test]).unfold(0, _WINDOW + 1, 1)
    windows = windows - windows[..., -2:-1]
    return Stream(windows[..., :-1], windows[..., -1:], len(train) - _WINDOW, 8)


def _generated(change: float) -> Callable[[Plan, int], Stream]:
    def make(plan: Plan, seed: int) -> Stream:
        draws, steps = torch.Generator().manual_seed(seed), 2 * plan.length(3000)
        x, noise = torch.randn(steps, 1, 6, generator=draws).double().split(5, 2)
        before, after = (x @ torch.randn(5, 2, generator=draws).double() / 5**0.5).split(1, 2)
        late = torch.arange(steps)[:, None, None] >= steps // 2
        return Stream(x, before.sin() + change * late * after.tanh() + 0.1 * noise, steps // 6, 10)

    return make


_STREAMS = {  # and the seeds
    "gas turbine": (_turbine, 3),
    "ETTh2": (_transformer, 1),
    "abrupt change": (_generated(1.0), 5),
    "no change": (_generated(0.0), 5),
}


def _mean_squared_error(stream: Stream, seed: int, q: float | None) -> float:
    torch.manual_seed(seed)
    optimizer = ekf.GEKF(mlp((stream.x.shape[2], stream.hidden, 1)).double(), q=q)
    losses = [optimizer.update(x, y).item() for x, y in zip(stream.x, stream.y, strict=True)]
    return stream.unit * statistics.fmean(losses[stream.unscored :])


def study(plan: Plan) -> Report:
    report, rows = Report(), []
    for name, (make, seeds) in _STREAMS.items():
        streams = [make(plan, seed) for seed in plan.seed_range(seeds)]
        default, *constants = (
            [_mean_squared_error(stream, seed, q) for seed, stream in enumerate(streams)]
            for q in (None, *_GRID)
        )
        medians = [median(errors) for errors in constants]
        rows.append((name, summary(default), *map(number, medians)))
        ratio = median(default) / min(medians)
        report.targets.append(Target(f"Default Q / the best constant, {name}", ratio, 1.03))
    header = "Stream", "Default Q", *(f"q = {q:g}" for q in _GRID)
    report.table("Mean squared error before each step: median (range) over seeds.", header, rows)
    return report
