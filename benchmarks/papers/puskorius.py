"""Puskorius & Feldkamp's chapter: decoupling, the recency effect, and their largest network.

The chapter's data is not public, so the plants are simulated. Each has noise of 0.01.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_ekf as ekf

from ..studies import Plan, Report, median, number, summary
from .common import free_run, median_curve, rmse

NOISE, SETTLING, REGIMES = 0.01, 50, 4
LEVELS = ("global", "layer", "node", "weight")
TAPS = range(0, 30, 2)
Records = Callable[[int], tuple[Tensor, Tensor]]


class Outcome(NamedTuple):
    untrained: float
    error: float
    milliseconds: float  # of CPU time, a step
    entries: int  # of P
    history: ekf.History


def _identify(
    seed: int, architecture: str, plant: Records, rows: int, steps: int, **options: Any
) -> Outcome:
    torch.manual_seed(seed)
    (u, y), (test_u, test_y), net = plant(rows), plant(1000), ekf.nn.RMLP(architecture)

    def score() -> float:
        return rmse(free_run(net, test_u)[SETTLING:], test_y[SETTLING:])

    def train(net: torch.nn.Module, steps: int) -> tuple[ekf.MultistreamEKF, ekf.History]:
        q = ekf.AnnealedQ(1e-5, 1e-8, steps)
        optimizer = ekf.MultistreamEKF(
            net, p0=0.01, r=ekf.InnovationR(0.99), q=q, priming=20, estimate_state=False, **options
        )
        history = ekf.fit(optimizer, u, y, steps=steps, streams=8, trajectory=100, progress=False)
        return optimizer, history

    train(ekf.nn.RMLP(architecture), 1)  # loads the kernels
    untrained, started = score(), time.process_time()
    optimizer, history = train(net, steps)
    milliseconds = 1e3 * (time.process_time() - started) / steps
    entries = int(optimizer.covariance().count_nonzero())
    return Outcome(untrained, score(), milliseconds, entries, history)


def _costs(runs: list[Outcome]) -> list[str]:
    speed = number(median(run.milliseconds for run in runs))
    return [speed, f"{runs[0].entries:,}", number(8 * runs[0].entries / 1e3)]


def _nonlinear(rows: int) -> tuple[Tensor, Tensor]:
    return ekf.data.nonlinear_plant(rows, noise=NOISE)


def decoupling(plan: Plan) -> Report:
    report, rows, steps, seeds = Report(), [], plan.length(3000), plan.seed_range(3)
    by_step, by_time = report.panels("decoupling", 2)
    for level in LEVELS:
        runs = [
            _identify(seed, "1-10R-10R-1", _nonlinear, 4000, steps, decoupling=level)
            for seed in seeds
        ]
        rows.append([level, summary([run.error for run in runs]), *_costs(runs)])
        curve = [loss**0.5 for loss in median_curve([run.history.loss for run in runs])]
        done = torch.tensor(runs[0].history.steps)
        by_step.semilogy(done, curve, label=level)
        by_time.semilogy(done * median(run.milliseconds for run in runs) / 1e3, curve)
    by_step.set(xlabel="filter steps", ylabel="training RMSE")
    by_time.set(xlabel="seconds of CPU")
    by_step.legend()
    report.table(
        f"RMLP 1-10R-10R-1, {steps:,} steps of 8 streams, {len(seeds)} seeds:",
        ["Decoupling", "Free-run test RMSE", "ms a step", "Entries of P", "P (kB)"],
        rows,
    )
    return report


def _one_pass(seed: int, rows: int, streams: int, q: float) -> list[float]:
    """Cut the record into equal streams, read each once in order, and test in every regime."""
    torch.manual_seed(seed)
    u, y = ekf.data.switching_plant(rows, regimes=REGIMES, noise=NOISE)
    test_u, test_y = ekf.data.switching_plant(2000, regimes=REGIMES, noise=NOISE)
    net = ekf.nn.RMLP("2-10R-1")
    optimizer = ekf.MultistreamEKF(net, p0=0.1, r=0.01, q=q, priming=5, estimate_state=False)
    optimizer.update(u.view(streams, -1, 2), y.view(streams, -1, 1))
    parts = zip(free_run(net, test_u).chunk(REGIMES), test_y.chunk(REGIMES), strict=True)
    return [rmse(fit[SETTLING:], target[SETTLING:]) for fit, target in parts]


def recency(plan: Plan) -> Report:
    report, rows, seeds = Report(), [], plan.seed_range(5)
    length, regimes = 16 * max(plan.length(500), 6), range(1, REGIMES + 1)
    for q, axes in zip((1e-5, 0.0), report.panels("recency", 2), strict=True):
        for streams in 1, 4, 16:
            errors = median_curve([_one_pass(seed, length, streams, q) for seed in seeds])
            rows.append([f"{q:g}", streams, *map(number, errors)])
            axes.semilogy(regimes, errors, "o-", label=str(streams))
        axes.set(title=f"q = {q:g}", xlabel="regime, in the order recorded", xticks=regimes)
        axes.set(ylabel="free-run test RMSE", ylim=(NOISE / 2, 2))
    axes.legend(title="streams")
    report.table(
        f"Free-run test RMSE after one pass over {length:,} samples, {len(seeds)} seeds:",
        ["q", "Streams", *(f"Regime {regime}" for regime in regimes)],
        rows,
    )
    return report


def _tapped(rows: int) -> tuple[Tensor, Tensor]:
    """A dead time that falls between two taps of a sparse delay line."""
    u, y = ekf.data.delayed_plant(rows, delay=15, noise=NOISE)
    padded = torch.nn.functional.pad(u[:, 0], (TAPS[-1], 0))
    return torch.stack([padded[TAPS[-1] - tap :][:rows] for tap in TAPS], 1), y


def large_network(plan: Plan) -> Report:
    report, steps, seeds = Report(), plan.length(5000), plan.seed_range(3)

    def train(seed: int, steps: int, level: str) -> Outcome:
        options = {"decoupling": level, "derivatives": "bptt", "depth": 20}
        return _identify(seed, "15-20R-15R-10R-1", _tapped, 63_000, steps, **options)

    runs = [train(seed, steps, "node") for seed in seeds]
    report.table(
        f"RMLP 15-20R-15R-10R-1 by node, {steps:,} steps of 8 streams, {len(seeds)} seeds:",
        ["Free-run test RMSE, untrained", "Trained"],
        [[summary([run.untrained for run in runs]), summary([run.error for run in runs])]],
    )
    short = plan.length(400)
    brief = {level: train(0, short, level) for level in LEVELS}
    report.table(
        f"The same network after {short} steps, one seed:",
        ["Decoupling", "Free-run test RMSE", "ms a step", "Entries of P", "P (kB)"],
        [[level, number(run.error), *_costs([run])] for level, run in brief.items()],
    )
    return report
