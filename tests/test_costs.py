"""Each cost against the filter that its definition gives."""

import numpy as np
import pytest
import torch
from numpy.linalg import inv
from torch import nn
from torch.nn import functional as F

import torch_ekf as ekf
from tests.oracles import filters, networks
from tests.oracles.harness import (
    NOISE,
    WIDTHS,
    assert_agree,
    assert_close,
    backends,
    batches,
    follow,
    linearize,
    mlp,
    update,
    weights,
)

routes = pytest.mark.parametrize("route", ["torch", "numba", "observe"])


def stepper(model, route, **options):
    """An optimizer, and a function that takes one step by `route` and returns the loss."""
    opt = ekf.GEKF(model, backend="auto" if route == "observe" else route, **NOISE, **options)

    def step(x, y, weight=None):
        if route != "observe":
            return update(opt, x, y, weight)
        loss = opt.observe(model(torch.tensor(x)), torch.tensor(y), weight=weight)
        opt.step()
        return loss

    return opt, step


def newton_step(oracle, H, slope, curvature):
    """The information form, from a log-likelihood's slope and curvature in the logits."""
    P = inv(inv(oracle.P) + H.T @ curvature @ H / oracle.r)
    oracle.w, oracle.P = oracle.w + P @ H.T @ slope / oracle.r, P + oracle.q * np.eye(len(P))


def root_step(oracle, cost):
    """Measure the root of each term of `cost(w)` against a target of 0."""

    def root(w):
        return np.sqrt(cost(w)).reshape(-1, 1)

    oracle.step(-root(oracle.w), networks.derivative(root, oracle.w))


@routes
@pytest.mark.parametrize("targets", ["labels", "probabilities", "weighted"])
def test_cross_entropy_is_a_gauss_newton_step(targets, route):
    widths = (3, 3, 4)
    model = mlp(*widths)
    opt, step = stepper(model, route, cost="cross_entropy")
    oracle, weight = filters.Kalman(weights(model), **NOISE), np.ones(3)
    if targets == "weighted":
        weight = np.array([2.0, 0.0, 0.5])
    for x, scores in batches(6, 3, widths):
        soft = torch.tensor(scores).softmax(1).numpy()
        y = soft if targets == "probabilities" else scores.argmax(1)
        logits, H = linearize(oracle.w, x, widths)
        p = np.exp(logits) / np.exp(logits).sum(1, keepdims=True)
        curvature = np.diag(p.ravel()) - np.outer(p, p) * np.kron(np.eye(3), np.ones((4, 4)))
        slope, rows = ((y if y.ndim == 2 else np.eye(4)[y]) - p).ravel(), np.repeat(weight, 4)
        newton_step(oracle, H, rows * slope, rows * curvature)
        each = F.cross_entropy(torch.tensor(logits), torch.tensor(y), reduction="none")
        assert_close(step(x, y, weight), np.average(each, weights=weight))
    assert_agree(model, opt, oracle)


@routes
@pytest.mark.parametrize(("cost", "outputs"), [("binary_cross_entropy", 2), ("cross_entropy", 1)])
def test_binary_cross_entropy_is_a_gauss_newton_step(cost, outputs, route):
    widths = (3, 4, outputs)
    model = mlp(*widths)
    opt, step = stepper(model, route, cost=cost)
    oracle = filters.Kalman(weights(model), **NOISE)
    for x, scores in batches(6, 3, widths):
        (logits, H), y = linearize(oracle.w, x, widths), 1.0 * (scores > 0)
        p = networks.sigmoid(logits).ravel()
        newton_step(oracle, H, y.ravel() - p, np.diag(p * (1 - p)))
        expected = F.binary_cross_entropy_with_logits(torch.tensor(logits), torch.tensor(y))
        assert_close(step(x, y if outputs > 1 else y[:, 0].astype(int)), expected.item())
    assert_agree(model, opt, oracle)


@routes
def test_the_entropic_cost_measures_the_root_of_each_term(route):
    model, forward = mlp().append(nn.Tanh()), networks.mlp(*WIDTHS, squash=True)
    opt, step = stepper(model, route, cost="entropic")
    oracle = filters.Kalman(weights(model), **NOISE)
    for x, scores in batches(6, 3):

        def cost(w, x=x, scores=scores):  # equation 2.63 of Puskorius & Feldkamp
            return 2 * np.log(2 / (1 + np.sign(scores) * forward(w, x)))

        assert_close(step(x, np.sign(scores)), cost(oracle.w).mean())
        root_step(oracle, cost)
    assert_agree(model, opt, oracle)


@routes
@pytest.mark.parametrize("weighted", [False, True])
def test_the_scalar_cost_is_one_row_for_the_batch(weighted, route):
    model, forward = mlp(), networks.mlp(*WIDTHS)
    opt, step = stepper(model, route, cost="scalar")
    oracle = filters.Kalman(weights(model), **NOISE)
    weight = np.arange(6.0).reshape(3, 2) if weighted else np.ones((3, 2))
    for x, y in batches(6, 3):
        expected = np.average((y - forward(oracle.w, x)) ** 2, weights=weight)
        assert_close(step(x, y, weight if weighted else None), expected)
        root_step(oracle, lambda w, x=x, y=y: np.sum(weight * (y - forward(w, x)) ** 2))
    assert_agree(model, opt, oracle)


@backends
def test_the_scalar_cost_is_the_plain_filter_for_one_output(backend):
    widths = (3, 4, 1)
    model = mlp(*widths)
    opt = ekf.GEKF(model, cost="scalar", backend=backend, **NOISE)
    follow(model, opt, filters.Kalman(weights(model), **NOISE), batches(10, 1, widths), widths)


def lbfgs_closure(opt, model, x, y):
    def closure():
        opt.zero_grad()
        loss = F.mse_loss(model(x), y)
        loss.backward()
        return loss

    return closure


@backends
def test_a_closure_gives_the_scalar_row_of_its_own_loss(backend):
    model, forward = mlp(), networks.mlp(*WIDTHS)
    opt = ekf.GEKF(model.parameters(), cost="scalar", backend=backend, **NOISE)
    oracle = filters.Kalman(weights(model), **NOISE)
    for x, y in batches(6, 3):
        opt.step(lbfgs_closure(opt, model, torch.tensor(x), torch.tensor(y)))
        root_step(oracle, lambda w, x=x, y=y: np.mean((y - forward(w, x)) ** 2))
    assert_agree(model, opt, oracle)


@pytest.mark.parametrize("seed", range(3))
def test_a_closure_written_for_lbfgs_trains_with_the_defaults(seed):
    torch.manual_seed(seed)
    model, x = mlp(1, 8, 1).float(), torch.linspace(-2, 2, 64)[:, None]
    opt = ekf.GEKF(model.parameters(), cost="scalar")
    closure = lbfgs_closure(opt, model, x, (1.5 * x).sin())
    losses = [opt.step(closure).item() for _ in range(300)]
    assert losses[-1] < losses[0] / 20


def test_a_closure_with_a_negative_loss_is_refused():
    model = mlp()
    opt = ekf.GEKF(model.parameters(), cost="scalar")

    def closure():
        loss = -1 - model(torch.ones(1, 3).double()).square().sum()
        loss.backward()
        return loss

    with pytest.raises(ValueError, match="never negative"):
        opt.step(closure)


@routes
def test_an_ignored_label_leaves_its_sample_out(route):
    x, results = np.arange(9.0).reshape(3, 3) / 9, []
    for rows, labels in (([0, 1, 2], [1, -100, 0]), ([0, 2], [1, 0])):
        torch.manual_seed(0)
        model = mlp()
        loss = stepper(model, route, cost="cross_entropy")[1](x[rows], np.array(labels))
        results.append(np.r_[weights(model), loss.item()])
    assert_close(*results)


@backends
@pytest.mark.parametrize("cost", ["cross_entropy", "binary_cross_entropy", "entropic"])
def test_saturated_outputs_give_a_finite_step(cost, backend):
    model = mlp(1, 2).append(nn.Tanh() if cost == "entropic" else nn.Identity())
    with torch.no_grad():
        model[0].bias.copy_(torch.tensor([900.0, -900.0]))
    opt, y = ekf.GEKF(model, cost=cost, backend=backend, **NOISE), np.array([[0.0, 1], [1, 0]])
    loss = update(opt, np.ones((2, 1)), 2 * y - 1 if cost == "entropic" else y)
    assert np.isfinite([*weights(model), loss.item(), opt.stats.covariance_norm]).all()
    assert opt.stats.skipped == 0


@pytest.mark.parametrize(
    ("cost", "target", "message"),
    [
        ("cross_entropy", [0, 2], "whole numbers from 0 to 1"),
        ("cross_entropy", [0.5, 1.0], "whole numbers from 0 to 1"),
        ("cross_entropy", [0, 1, 1], "class labels shaped"),
        ("cross_entropy", [[1.0, 1.0], [0.0, 1.0]], "sum to 1"),
        ("binary_cross_entropy", [[-1, 1], [1, -1]], "targets from 0 to 1"),
        ("entropic", [[0, 1], [1, 0]], "targets of -1 or"),
        ("entropic", [[-1, 1], [1, -1]], "outputs between -1 and 1"),
    ],
)
def test_targets_and_outputs_that_do_not_suit_the_cost(cost, target, message):
    opt = ekf.GEKF(mlp(3, 2), cost=cost)
    with pytest.raises(ValueError, match=message):
        opt.update(torch.full((2, 3), 100.0), torch.tensor(target))


@pytest.mark.parametrize(
    ("weight", "message"), [([1.0, -1.0, 1.0], "negative"), ([1.0, 1.0], "does not fit")]
)
def test_bad_row_weights(weight, message):
    with pytest.raises(ValueError, match=message):
        ekf.GEKF(mlp()).update(torch.ones(3, 3), torch.ones(3, 2), weight=torch.tensor(weight))
