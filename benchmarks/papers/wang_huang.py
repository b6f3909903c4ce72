"""Wang & Huang (2011), section IV: the Q law and the R law on their plant and 6-9-1 network."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_ekf as ekf

from ..studies import Plan, Report, Target, median, summary
from .common import DOUBLE, free_run, median_curve, uniform_weights

PATTERNS = 1000
PAPER = {"Zero": 4.8, "Constant": 3.9, "Annealed": 3.7, "Q law": 3.2}


class Outcome(NamedTuple):
    during: list[float]  # eq. 52 over each epoch, while the weights move
    frozen: float  # eq. 52 of the final weights, against the clean targets
    fit: Tensor


def q_scenario(name: str, steps: int) -> float | ekf.QSchedule:
    return {
        "Zero": 0.0,
        "Constant": 0.01,
        "Annealed": ekf.AnnealedQ(0.01, 1e-6, steps, "linear"),
        "Q law": ekf.MaxLikelihoodQ(0.01, window=20),
    }[name]


def paper_filter(net: torch.nn.Module, r: Any, q: Any, p0: float = 100.0) -> ekf.MultistreamEKF:
    """One stream of classical RTRL from a zero state."""
    return ekf.MultistreamEKF(
        net, p0=p0, r=r, q=q, priming=0, correct_state=False, estimate_state=False
    )


def _train(seed: int, epochs: int, r: Any, q: Any, outliers: float = 0.0) -> Outcome:
    torch.manual_seed(seed)
    net = uniform_weights(ekf.nn.FullyForwardRNN(5, 9, 1), -1, 1)
    x, y = ekf.data.wang_huang_plant(PATTERNS, outliers=outliers, dtype=DOUBLE)
    optimizer, power = paper_filter(net, r, q), y.square().mean()
    during = [100 * math.sqrt(optimizer.update(x[None], y[None]) / power) for _ in range(epochs)]
    fit, clean = free_run(net, x), ekf.data.wang_huang_plant(PATTERNS, dtype=DOUBLE)[1]
    return Outcome(during, float(ekf.data.normalized_error(fit, clean)), fit)


def _stopping_epoch(errors: list[float]) -> int:
    epochs = range(1, len(errors) + 1)
    return next(j for j in epochs if ekf.data.should_stop(errors[:j], max_epochs=len(errors)))


def q_law(plan: Plan) -> Report:
    report, rows, epochs, seeds = Report(), [], plan.length(100), plan.seed_range(3)
    (axes,), steps = report.panels("q-law", 1), epochs * PATTERNS
    for name, published in PAPER.items():
        runs = [
            _train(seed, epochs, ekf.AnnealedR(100, 2, steps, "linear"), q_scenario(name, steps))
            for seed in seeds
        ]
        frozen = [run.frozen for run in runs]
        last = summary([run.during[-1] for run in runs])
        stop = median(_stopping_epoch(run.during) for run in runs)
        rows.append([name, published, last, summary(frozen), f"{stop:g}"])
        report.targets.append(Target(f"Wang & Huang, {name}: frozen error (%)", median(frozen), 2))
        (line,) = axes.semilogy(
            range(1, epochs + 1), median_curve([run.during for run in runs]), label=name
        )
        axes.plot(epochs, published, "*", color=line.get_color())
    axes.set(xlabel="epoch", ylabel="error during the epoch (%)")
    axes.legend(title="Q (stars: the paper's final errors)", ncols=2)
    report.table(
        f"Normalised error (%) after {epochs} epochs, {len(seeds)} seeds:",
        ["Q", "Paper", "During the last epoch", "Frozen weights", "Stop rule ends at epoch"],
        rows,
    )
    return report


def r_law(plan: Plan) -> Report:
    report = Report()
    _divergent_setting(plan, report)
    _outliers(plan, report)
    return report


def _divergent_setting(plan: Plan, report: Report) -> None:
    """Figures 5 and 6, where the plain filter diverges after 50 patterns."""
    rows, epochs, seeds = [], plan.length(2), plan.seed_range(9)
    for name, published in ("Plain", "diverges after 50 patterns"), ("R law", "3.6 at the end"):
        errors = []
        for seed in seeds:
            r: Any = ekf.AnnealedR(5, 0.5, 100_000, "linear")
            r = ekf.LyapunovR(r, printed=True) if name == "R law" else r
            errors.append(_train(seed, epochs, r, 0.01).during[-1])
        rows.append([name, published, summary(errors), sum(not e < 100 for e in errors)])
    report.table(
        f"The paper's divergent setting: error (%) during epoch {epochs}, {len(seeds)} seeds:",
        ["Filter", "Paper", "Measured", "Seeds above 100%"],
        rows,
    )


def _outliers(plan: Plan, report: Report) -> None:
    rows, epochs, seeds, medians = [], plan.length(10), plan.seed_range(9), {}
    filters = {"Plain": float, "R law": ekf.LyapunovR, "RobustR": ekf.RobustR}
    clean = ekf.data.wang_huang_plant(PATTERNS)[1]
    for (name, make), axes in zip(filters.items(), report.panels("r-law", 3), strict=True):
        runs = [_train(seed, epochs, make(1.0), 1e-6, outliers=0.01) for seed in seeds]
        runs.sort(key=lambda run: run.frozen)
        rows.append([name, summary([run.frozen for run in runs])])
        medians[name] = median(run.frozen for run in runs)
        axes.plot(clean, color="0.7", linewidth=3, label="plant")
        axes.plot(runs[len(runs) // 2].fit, linewidth=0.8, label="network, median seed")
        axes.set(title=name, xlabel="pattern", ylim=(-2, 2))
    axes.legend()
    report.table(
        f"With 1% outliers of ±100, after {epochs} epochs, {len(seeds)} seeds:",
        ["Filter", "Frozen error against the clean plant (%)"],
        rows,
    )
    report.targets += [
        Target("Outliers, R law: frozen error (%)", medians["R law"], 10),
        Target("Outliers, plain filter: frozen error (%)", medians["Plain"], 50, at_least=True),
    ]
