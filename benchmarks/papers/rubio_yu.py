"""Rubio & Yu (2007), section IV: the dead-zone filter beside the EKF, RLS and backpropagation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_ekf as ekf

from ..studies import Plan, Report, Target, median, summary
from .common import DOUBLE, free_run, rmse, uniform_weights

NOISE = 0.1
P0, R1, R2 = 100.0, 0.1, 1.2
PAPER_RATE, OTHER_RATES = 0.02, (0.06, 0.2, 0.6)
Method = Callable[[nn.Module], torch.optim.Optimizer]
FILTERS: dict[str, Method] = {
    "Dead zone": partial(ekf.DeadZoneEKF, noise_bound=NOISE, p0=P0, r=R2, q=R1),
    "EKF": partial(ekf.GEKF, p0=P0, r=R2, q=R1),
    "EKF, decaying Q": partial(ekf.GEKF, p0=P0, r=R2, q=ekf.DecayingQ(R1)),
    "RLS": partial(ekf.GEKF, p0=P0, r=R2, q=0.0),
}


class Outcome(NamedTuple):
    errors: Tensor  # (steps, 4): against the clean plant, each before its step
    training: float  # frozen weights, against the noisy training targets
    frozen: float  # frozen weights, against the clean plant
    updated: float  # percentage of the steps
    fit: Tensor


def _backpropagation(rate: float) -> Method:
    return lambda net: torch.optim.SGD(net.parameters(), rate)


def _train(seed: int, steps: int, method: Method) -> Outcome:
    torch.manual_seed(seed)
    net = uniform_weights(ekf.nn.AffineStateSpace(1, 4, 1, series_parallel=True), 0, 1)
    x, y = ekf.data.rubio_yu_plant(steps, noise=NOISE, dtype=DOUBLE)
    clean = ekf.data.rubio_yu_plant(steps, dtype=DOUBLE)[1]
    optimizer, state, predictions = method(net), None, []
    for now, target in zip(x[:, None, None], y[:, None], strict=True):
        _, prediction = net(now, state)
        if isinstance(optimizer, ekf.KalmanOptimizer):
            optimizer.observe(prediction, target)
        else:
            optimizer.zero_grad()
            ((prediction - target).square().sum() / 2).backward()
        optimizer.step()
        state = prediction.detach()  # the paper's derivatives do not reach into the past
        predictions.append(state)
    gated = optimizer.stats.gated if isinstance(optimizer, ekf.KalmanOptimizer) else 0
    fit, errors = free_run(net, x), torch.cat(predictions) - clean
    return Outcome(errors, rmse(fit, y), rmse(fit, clean), 100 * (1 - gated / steps), fit)


def study(plan: Plan) -> Report:
    report, rows, steps, seeds = Report(), [], plan.length(1000), plan.seed_range(5)

    def all_seeds(method: Method) -> list[Outcome]:
        return [_train(seed, steps, method) for seed in seeds]

    results = {name: all_seeds(method) for name, method in FILTERS.items()}
    descents = {rate: all_seeds(_backpropagation(rate)) for rate in (PAPER_RATE, *OTHER_RATES)}
    best = min(descents, key=lambda rate: median(run.training for run in descents[rate]))
    results[f"Backpropagation, the paper's rate {PAPER_RATE}"] = descents[PAPER_RATE]
    results[f"Backpropagation, tuned rate {best}"] = descents[best]

    curves, fits = report.panels("dead-zone", 2)
    fits.plot(ekf.data.rubio_yu_plant(steps)[1][:400, 1], color="0.7", linewidth=4, label="plant")
    for name, runs in results.items():
        online = [float(run.errors.square().mean().sqrt()) for run in runs]
        frozen, updated = [run.frozen for run in runs], [run.updated for run in runs]
        rows.append([name, summary(online), summary(frozen), f"{median(updated):.1f}"])
        squares = torch.stack([run.errors.square().sum(1) for run in runs])
        count = torch.arange(1, steps + 1)
        (line,) = curves.loglog(count, (squares.cumsum(1) / (2 * count)).median(0)[0], label=name)
        if name in ("Dead zone", "EKF"):
            typical = sorted(runs, key=lambda run: run.frozen)[len(runs) // 2]
            fits.plot(typical.fit[:400, 1], color=line.get_color(), linewidth=1, label=name)
    curves.set(xlabel="step N", ylabel="J(N)", title="Error while learning")
    fits.set(xlabel="step", ylabel="$x_2$", title="Frozen weights, median seed")
    curves.legend(fontsize="x-small")
    fits.legend(fontsize="x-small")
    report.table(
        f"RMSE of the four states against the clean plant, {steps:,} steps, {len(seeds)} seeds:",
        ["Method", "While learning", "Frozen weights", "Steps that update (%)"],
        rows,
    )
    zone = results["Dead zone"]
    report.targets += [
        Target("Dead zone: frozen RMSE", median(run.frozen for run in zone), 0.11),
        Target("Dead zone: steps that update (%)", median(run.updated for run in zone), 25),
    ]
    return report
