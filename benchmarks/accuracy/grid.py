"""Every optimizer with its defaults beside Adam, on ordinary problems drawn from a seed."""

import copy
import math
import random
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import nn

import torch_ekf as ekf

from ..datasets import Rows
from ..studies import Plan, Report, Target, median, number
from .training import LOSSES, Problem, mlp

OPTIMIZERS: dict[str, Callable[..., ekf.KalmanOptimizer]] = {
    "GEKF": ekf.GEKF,
    "DEKF by layer": partial(ekf.DEKF, decoupling="layer"),
    "DEKF by node": ekf.DEKF,
    "DEKF by weight": partial(ekf.DEKF, decoupling="weight"),
    "LowRankEKF": ekf.LowRankEKF,
    "FuzzyEKF": ekf.FuzzyEKF,
    "DeadZoneEKF": partial(ekf.DeadZoneEKF, noise_bound=0.02),
}
_ACTIVATIONS = nn.Tanh, nn.ReLU, nn.GELU, nn.Sigmoid, nn.SiLU, nn.LeakyReLU
_PLANTS = ekf.data.nonlinear_plant, ekf.data.resonant_plant, ekf.data.coupled_plant
_RATES = (1e-3, 1e-2)
_FAR = 2.0  # times Adam's test loss
_TEST_ROWS = 2000

Losses = dict[str, float]  # by optimizer; NaN if it warned


def draw(seed: int, plan: Plan) -> tuple[str, Problem, bool]:
    """A description, the problem, and whether `fit` or a loop of `update` trains it."""
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    cost, activation = pick(["squared", "squared", *LOSSES]), pick(_ACTIVATIONS)
    inputs, hidden = pick([2, 5, 10]), pick([[], [12], [12], [8, 8], [6, 6, 6]])
    batch, noise, size = pick([1, 4, 32, 256]), pick([0.03, 0.2, 0.6]), pick([300, 1000, 4000])
    steps = min(max(pick([1, 5, 40]) * size // batch, 20), 3000, 50_000 // batch)
    outputs, planned = pick([3, 4] if cost == "cross_entropy" else [1, 1, 2]), pick([True, False])

    x = torch.randn(size + _TEST_ROWS, inputs)
    y = (1.5 * x @ torch.randn(inputs, 4) / inputs**0.5).tanh() @ torch.randn(4, outputs)
    y = (y - y.mean(0)) / y.std(0) + noise * torch.randn_like(y)
    net = mlp((inputs, *hidden, outputs), activation)
    if cost == "cross_entropy":
        y = y.argmax(1)
    elif cost == "binary_cross_entropy":
        y = (y > pick([0, 0, 1])).float()  # or about a fifth of them are positive
    elif cost == "entropic":
        y, net = y.sign(), net.append(nn.Tanh())
    train, test = Rows(x[:size], y[:size]), Rows(x[size:], y[size:])
    description = (
        f"{cost}, {'-'.join(map(str, (inputs, *hidden, outputs)))} {activation.__name__}, noise "
        f"{noise}, {size} rows, {steps} steps of {batch}, {'fit' if planned else 'update'}"
    )
    return description, Problem(train, test, net, cost, batch, plan.length(steps)), planned


def _unless_it_warns(run: Callable[[], float]) -> float:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss = run()
    return math.nan if any(w.category is RuntimeWarning for w in caught) else loss


def by_filter(name: str, problem: Problem, planned: bool) -> float:
    optimizer, (x, y) = OPTIMIZERS[name](net := problem.start(), cost=problem.cost), problem.train
    if planned:
        ekf.fit(optimizer, x, y, steps=problem.steps, batch_size=problem.batch, progress=False)
    else:
        for rows in problem.batches():
            optimizer.update(x[rows], y[rows])
    return problem.loss(net)


def _static(seed: int, plan: Plan) -> tuple[str, float, Losses]:
    description, problem, planned = draw(seed, plan)
    names = [name for name in OPTIMIZERS if problem.cost == "squared" or name != "DeadZoneEKF"]
    losses = {name: _unless_it_warns(partial(by_filter, name, problem, planned)) for name in names}
    return description, min(problem.loss(problem.by_adam(rate)) for rate in _RATES), losses


class _Gated(nn.Module):
    def __init__(self, kind: type[nn.RNNBase], inputs: int, outputs: int) -> None:
        super().__init__()
        self.cell, self.head = kind(inputs, 5, batch_first=True), nn.Linear(5, outputs)

    def forward(self, x: torch.Tensor, state: object = None) -> tuple[torch.Tensor, object]:
        hidden, state = self.cell(x, state)
        return self.head(hidden), state


def _recurrent(seed: int, plan: Plan) -> tuple[str, float, Losses]:
    """Adam takes a step for each window of 60 samples, and sees four times the filter's data."""
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    plant, kind, noise = pick(_PLANTS), pick([nn.RNN, nn.GRU, nn.LSTM]), pick([0.03, 0.3])
    streams, steps = pick([1, 4, 16, 64]), plan.length(pick([500, 2000]))
    u, y = ((part - part.mean(0)) / part.std(0) for part in plant(3000))
    y, start = y + noise * torch.randn_like(y), _Gated(kind, u.shape[1], y.shape[1])

    def score(net: nn.Module) -> float:
        loss = (net(u[None, 2000:])[0][0] - y[2000:])[100:].square().mean().item()
        return math.inf if math.isnan(loss) else loss

    def by_streams(derivatives: str) -> float:
        optimizer = ekf.MultistreamEKF(net := copy.deepcopy(start), derivatives=derivatives)
        ekf.fit(optimizer, u[:2000], y[:2000], steps=steps, streams=streams, progress=False)
        return score(net)

    def by_adam(rate: float) -> float:
        optimizer = torch.optim.Adam((net := copy.deepcopy(start)).parameters(), rate, fused=True)
        for _ in range(math.ceil(steps / 10)):
            window = torch.randint(2000 - 60, (streams, 1)) + torch.arange(60)
            optimizer.zero_grad()
            (net(u[window])[0] - y[window])[:, 20:].square().mean().backward()
            optimizer.step()
        return score(net)

    losses = {
        f"MultistreamEKF, {way}": _unless_it_warns(partial(by_streams, way))
        for way in ("rtrl", "bptt")
    }
    description = f"{plant.__name__}, {kind.__name__}, noise {noise}, {steps} steps of {streams}"
    return description, min(map(by_adam, _RATES)), losses


def study(plan: Plan) -> Report:
    runs = [(seed, *_static(seed, plan)) for seed in plan.seed_range(40)]
    runs += [(seed, *_recurrent(seed, plan)) for seed in plan.seed_range(8)]
    report, rows, failures = Report(), [], []
    for name in dict.fromkeys(name for *_, losses in runs for name in losses):
        own = [(s, text, losses[name] / adam) for s, text, adam, losses in runs if name in losses]
        ratios = [ratio for *_, ratio in own if not math.isnan(ratio)] or [1.0]
        far = [(name, seed, text, number(ratio)) for seed, text, ratio in own if ratio > _FAR]
        warned = sum(math.isnan(ratio) for *_, ratio in own)
        spread = (number(ratio) for ratio in (min(ratios), median(ratios), max(ratios)))
        rows.append((name, len(own), *spread, len(far), warned))
        failures += far
    header = "Optimizer", "Problems", "Best", "Median", "Worst", f"Above {_FAR:g}", "Warned"
    report.table("Test loss over that of Adam at the better of two rates.", header, rows)
    if failures:
        report.table("Far worse, unwarned.", ("Optimizer", "Seed", "Problem", "Ratio"), failures)
    report.targets.append(Target("Runs far worse than Adam, with no warning", len(failures), 0))
    return report
