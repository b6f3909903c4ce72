"""The default prior, R and Q, inside a running filter, against their laws."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters, laws, networks
from tests.oracles.forms import FORMS
from tests.oracles.harness import (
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


def changing(data, shift):
    """Weighted rows, whose targets jump two thirds of the way through."""
    rng, jump = np.random.default_rng(0), 2 * len(data) // 3
    return [
        (x, y + shift * (k >= jump), rng.uniform(0.5, 2, y.shape)) for k, (x, y) in enumerate(data)
    ]


@backends
@pytest.mark.parametrize("form", ["dense", "nodes", "root", "low-rank"])
def test_r_and_q_under_the_squared_cost(form, backend):
    model, (optimizer, kind), q = mlp(), FORMS[form], laws.drift(5e-4, ceiling=0.1)
    oracle = kind(weights(model), 0.1, laws.recent_error(), q, lr=0.5)
    opt = optimizer(model, p0=0.1, backend=backend)
    opt.param_groups[0]["lr"] = 0.5
    follow(model, opt, oracle, changing(batches(18, [3, 1, 2]), shift=4))
    assert q.share > 6e-4
    assert 0.1 in q.values


@backends
def test_the_memory_of_r_stops_growing(backend):
    widths, law = (1, 1), laws.recent_error()
    model = mlp(*widths)
    opt = ekf.GEKF(model, p0=0.1, q=0.0, backend=backend)
    data = batches(80, [60] * 78 + [3, 1], widths)
    follow(model, opt, filters.Kalman(weights(model), 0.1, law, 0.0), data, widths)


@backends
def test_a_planned_run_through_hidden_layers_searches(backend):
    model = mlp()
    oracle = filters.Kalman(
        weights(model), 0.1, laws.recent_error(), laws.error_scaled(1e-4, 0.998, horizon=6)
    )
    opt = ekf.GEKF(model, p0=0.1, backend=backend)
    opt.set_horizon(6)
    follow(model, opt, oracle, batches(8, 3))


@backends
@pytest.mark.parametrize("form", ["dense", "root-nodes", "low-rank"])
def test_one_layer_gets_a_prior_from_its_first_errors_and_no_search(form, backend):
    widths = (3, 2)
    model, options = mlp(*widths), {"decoupling": "node", "form": "square_root"}
    data = [(x, y * [30, 1], w) for x, y, w in changing(batches(9, 3, widths), shift=3)]
    x, y, weight = data[0]
    misfit = (weight * (y - linearize(weights(model), x, widths)[0]) ** 2).sum(0)
    width = 100 * misfit / (weight * ((x**2).sum(1, keepdims=True) + 1)).sum(0)
    settings = weights(model), np.r_[width.repeat(3), width], laws.recent_error()
    q = laws.drift(1e-7, horizon=12)
    options, oracle = {
        "dense": ({}, filters.Kalman(*settings, q)),
        "root-nodes": (options, filters.Kalman(*settings, q, blocks=[0, 0, 0, 1, 1, 1, 0, 1])),
        "low-rank": ({"rank": 3}, filters.LowRank(*settings, q, rank=3)),
    }[form]
    opt = ekf.KalmanOptimizer(model, backend=backend, **options)
    opt.set_horizon(12)
    for x, y, weight in data:
        update(opt, x, y, weight)
        prediction, H = linearize(oracle.w, x, widths)
        oracle.step(y - prediction, H, weight, y)
    assert_close(weights(model), oracle.w, 1e-7)
    assert_close(opt.covariance(), oracle.P, 1e-7)


@backends
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 21), (20, 0)])
def test_the_last_layer_gets_a_wide_prior_only_for_large_targets(scale, offset, backend):
    model = mlp()
    data = [(x, y * [1, scale] + [0, offset]) for x, y in batches(3, 5)]
    x, y = data[0]
    misfit = ((y - linearize(weights(model), x)[0]) ** 2).mean(0)[1]
    p0 = np.full(26, 0.1)
    p0[20:24] = min(y[:, 1].var(), misfit) if scale > 1 else 0.1
    p0[25] = 100 * misfit if scale + offset > 1 else 0.1
    opt = ekf.GEKF(model, r=50.0, q=0.0, backend=backend)
    # Under a prior of 44,000, the oracle's explicit inverse is itself out by 1e-8.
    follow(model, opt, filters.Kalman(weights(model), p0, 50.0, 0.0), data, tolerance=1e-7)


@backends
@pytest.mark.parametrize(
    "build",
    [
        lambda m, **o: ekf.GEKF(m.append(nn.Softplus()), **o),
        lambda m, **o: ekf.GEKF(m[:1].append(nn.Linear(4, 2).double()).append(nn.Tanh()), **o),
        lambda m, **o: ekf.GEKF(nn.Sequential(nn.Linear(3, 2).double(), nn.Softplus()), **o),
        lambda m, **o: ekf.GEKF(m, p0=0.1, **o),
        lambda m, **o: ekf.GEKF([{"params": m.parameters(), "p0": 0.1}], model=m, **o),
    ],
    ids=["softplus", "tanh", "one layer and softplus", "p0", "a group's p0"],
)
def test_the_prior_stays_behind_a_nonlinearity_and_where_it_was_given(build, backend):
    opt, (x, y) = build(mlp(), q=0.0, backend=backend), batches(1, 5)[0]
    update(opt, x, y + 20)
    assert opt.covariance().max() <= 0.1


@backends
def test_a_first_step_that_fails_leaves_the_prior_open(backend):
    class Once(ekf.QSchedule):
        def __call__(self, step):
            if failures:
                raise failures.pop()
            return 0.0

    failures, (x, y) = [KeyError()], batches(1, 2)[0]
    opt = ekf.GEKF(mlp(), q=Once(), backend=backend)
    with pytest.raises(KeyError):
        update(opt, x, y + 20)
    assert_close(opt.covariance(), 0.1 * np.eye(26))
    update(opt, x, y + 20)
    assert opt.covariance().max() > 100


@backends
@pytest.mark.parametrize("decoupling", ["global", "node"])
def test_r_and_q_under_cross_entropy(decoupling, backend):
    """The labels are the network's own, so that R falls, but for a few confident mistakes."""
    widths = (3, 3, 4)
    model, r = mlp(*widths), laws.label_noise()
    model[-1].weight.detach().mul_(60)
    blocks = None if decoupling == "global" else networks.mlp_blocks("node", *widths)
    oracle = filters.Kalman(weights(model), 0.05, r, q := laws.label_drift(r), blocks=blocks)
    opt = ekf.KalmanOptimizer(model, cost="cross_entropy", decoupling=decoupling, backend=backend)
    levels = []
    for k, (x, _) in enumerate(batches(14, [3, 2], widths)):
        logits, J = linearize(oracle.w, x, widths)
        labels = logits.argsort(1)[:, -1 if k < 10 else -2]
        p, J = torch.tensor(logits).softmax(1).numpy(), J.reshape(len(x), 4, -1)
        root = np.sqrt(np.maximum(p, 1e-12))
        H = root[..., None] * (J - np.einsum("bc,bcn->bn", p, J)[:, None])
        oracle.step((np.eye(4)[labels] - p) / root, H.reshape(-1, len(oracle.w)))
        update(opt, x, labels)
        assert_agree(model, opt, oracle)
        assert opt.stats.q == pytest.approx(oracle.last.q[0], rel=1e-6)
        levels.append(float(r.level[0]))
    assert any(0.03 < level < 1 for level in levels)
    assert r.damped
    assert q.q > 1e-8


@backends
def test_clean_labels_count_for_more_only_early_in_a_run(backend):
    layer, x = nn.Linear(1, 1), torch.ones(10, 1)
    layer.bias.detach().fill_(8)
    opt = ekf.GEKF(layer, cost="binary_cross_entropy", backend=backend)
    for expected in 0.4, 0.8, 1:
        opt.update(x, x, weight=torch.full((10,), 200.0))
        assert opt.stats.r == pytest.approx(expected)
