"""Log loss and calibration with the default settings, beside Adam at its best rate."""

import math
from functools import partial

import torch
from torch import Tensor, nn

import torch_ekf as ekf

from ..datasets import Rows, bundled
from ..studies import Plan, Report, Target, median, number, summary
from .training import Problem, mlp

_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_BATCH = 4  # fit's default


def _overlapping(seed: int) -> tuple[Rows, Rows]:
    """Three classes with linear boundaries, blurred by noise."""
    draws = torch.Generator().manual_seed(seed)
    x, mixing, noise = (torch.randn(s, generator=draws) for s in [(3000, 10), (10, 3), (3000, 3)])
    labels = (x @ mixing + noise).argmax(1)
    return Rows(x[:1000], labels[:1000]), Rows(x[1000:], labels[1000:])


_SETS = {  # and the epochs
    "overlapping classes": (_overlapping, 20),
    "digits": (partial(bundled, "digits"), 10),
    "wine": (partial(bundled, "wine"), 20),
    "breast cancer": (partial(bundled, "breast_cancer"), 20),
}


def calibration_error(probabilities: Tensor, labels: Tensor) -> float:
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    confidence, guess = probabilities.max(1)
    bins = (10 * confidence).long().clamp_max(9)
    gaps = torch.zeros(10).index_add(0, bins, confidence - (guess == labels).float())
    return gaps.abs().sum().item() / len(labels)


def _by_filter(problem: Problem) -> nn.Module:
    optimizer = ekf.GEKF(net := problem.start(), cost=problem.cost)
    ekf.fit(optimizer, *problem.train, steps=problem.steps, progress=False)
    return net


def _figures(problems: list[Problem], nets: list[nn.Module]) -> tuple[str, str, str]:
    """Accuracy and calibration pool the test rows of all seeds, since a split may have few."""
    pairs = list(zip(problems, nets, strict=True))
    probabilities = torch.cat([net(p.test.x).detach().softmax(1) for p, net in pairs])
    labels = torch.cat([p.test.y for p in problems])
    right = (probabilities.argmax(1) == labels).float().mean().item()
    losses = summary([p.loss(net) for p, net in pairs])
    return losses, number(100 * right), f"{100 * calibration_error(probabilities, labels):.1f}"


def study(plan: Plan) -> Report:
    report, rows = Report(), []
    for name, (load, epochs) in _SETS.items():
        problems = []
        for seed in plan.seed_range(9 if name in ("wine", "breast cancer") else 3):
            train, test = load(seed)
            torch.manual_seed(seed)
            net = mlp((train.x.shape[1], 16, int(train.y.max()) + 1), nn.ReLU)
            steps = plan.length(epochs * math.ceil(len(train.x) / _BATCH))
            problems.append(Problem(train, test, net, "cross_entropy", _BATCH, steps))
        runs = {f"Adam, {rate:g}": [p.by_adam(rate) for p in problems] for rate in _RATES}
        runs["GEKF"] = [_by_filter(p) for p in problems]
        losses = {label: median(map(Problem.loss, problems, nets)) for label, nets in runs.items()}
        best = min(list(runs)[:-1], key=losses.__getitem__)
        rows += [(name, label, *_figures(problems, runs[label])) for label in ("GEKF", best)]
        ratio = losses["GEKF"] / losses[best]
        report.targets.append(Target(f"Log loss / Adam's best, {name}", ratio, 1.15))
    header = "Data", "Optimizer", "Test log loss", "Accuracy (%)", "Calibration error (points)"
    report.table("16 ReLU units, batches of 4: median (range) over splits.", header, rows)
    return report
