"""Wang & Huang's tool-wear study (section V), on the milling data of Agogino & Goebel (2007)."""

from typing import Any

import torch
from torch import Tensor

import torch_ekf as ekf

from .. import datasets
from ..studies import Plan, Report, median, number, summary
from .common import free_run, rmse, uniform_weights
from .wang_huang import PAPER, paper_filter, q_scenario

LAST_TRAINING_CASE = 8
PUBLISHED = {"Zero": 4.8, "Q law": 3.8}


def _network_fit(
    seed: int, x: Tensor, y: Tensor, case: Tensor, epochs: int, **settings: Any
) -> Tensor:
    """Train the paper's 5-2-1 network, a case being one sequence, and predict every row."""
    torch.manual_seed(seed)
    net = uniform_weights(ekf.nn.FullyForwardRNN(4, 2, 1), -1, 1)
    optimizer, train = paper_filter(net, **settings), case <= LAST_TRAINING_CASE
    mean, scale = y[train].mean(), y[train].std()
    records = [
        (x[None, case == c], (y[None, case == c] - mean) / scale) for c in case[train].unique()
    ]
    for _ in range(epochs):
        for index in torch.randperm(len(records)):
            optimizer.update(*records[index])
    fit = torch.empty_like(y)
    for c in case.unique():
        fit[case == c] = mean + scale * free_run(net, x[case == c])
    return fit


def _linear_fit(features: Tensor, y: Tensor, train: Tensor) -> Tensor:
    features = torch.nn.functional.pad(features, (0, 1), value=1.0)
    return features @ torch.linalg.pinv(features[train]) @ y[train]


def study(plan: Plan) -> Report:
    if plan.data is None:
        return Report(["Skipped: give --data DIR, a directory that holds mill_tool_wear.csv."])
    mill, report = datasets.mill(plan.data), Report()
    train, y = mill.case <= LAST_TRAINING_CASE, mill.y.double()
    x = mill.x.double()
    x = (x - x[train].mean(0)) / x[train].std(0)
    epochs, seeds = plan.length(100), plan.seed_range(5)
    steps = epochs * int(train.sum())

    def networks(scenario: str, start: float, end: float, law: bool = False) -> list[Tensor]:
        fits = []
        for seed in seeds:
            r: Any = ekf.AnnealedR(start, end, steps, "linear")
            r, q = ekf.LyapunovR(r, printed=True) if law else r, q_scenario(scenario, steps)
            fits.append(_network_fit(seed, x, y, mill.case, epochs, r=r, q=q))
        return fits

    methods = {name: (PUBLISHED.get(name, ""), networks(name, 100, 2)) for name in PAPER}
    methods["Small r"] = "diverges", networks("Constant", 0.45, 0.1)
    methods["Small r, R law"] = 4.1, networks("Constant", 0.45, 0.1, law=True)
    cautious = [
        _network_fit(seed, x, y, mill.case, epochs, r=ekf.InnovationR(0.99), q=0.0, p0=0.01)
        for seed in seeds
    ]
    methods["P0 = 0.01, InnovationR, zero Q"] = "", cautious
    methods["Linear fit"] = "", [_linear_fit(x, y, train)]
    rates = torch.cat([x, x[:, :1] * x[:, 1:]], 1)
    methods["Linear fit, with time × condition"] = "", [_linear_fit(rates, y, train)]

    rows, training_errors = [], {}
    for name, (published, fits) in methods.items():
        scores = [
            [float(ekf.data.normalized_error(fit[part], y[part])) for fit in fits]
            for part in (train, ~train)
        ]
        scores.append([rmse(fit[~train], y[~train]) for fit in fits])
        training_errors[name] = median(scores[0])
        rows.append([name, published, *(summary(s) if s[1:] else number(s[0]) for s in scores)])
    report.table(
        f"{int(train.sum())} training and {int((~train).sum())} test rows, {epochs} epochs, "
        f"{len(seeds)} seeds:",
        ["Method", "Paper (its own data)", "Training error (%)", "Test error (%)", "Test RMSE"],
        rows,
    )
    best = min(PAPER, key=training_errors.__getitem__)
    shown = {f"Network ({best}), first seed": methods[best], "Linear fit": methods["Linear fit"]}
    for (name, (_, fits)), axes in zip(shown.items(), report.panels("tool-wear", 2), strict=True):
        for label, part in ("cases 1-8, training", train), ("cases 9-16, test", ~train):
            axes.plot(y[part], fits[0][part], ".", label=label)
        axes.axline((0, 0), slope=1, color="0.7")
        axes.set(title=name, xlabel="measured flank wear", ylabel="predicted")
    axes.legend()
    return report
