"""The node-decoupled update that never forms H."""

import numpy as np
import pytest
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters, laws, networks
from tests.oracles.harness import (
    NOISE,
    assert_agree,
    assert_close,
    batches,
    follow,
    mlp,
    oracle_step,
    update,
    weights,
)
from torch_ekf.filter.covariance import factored


@pytest.fixture(autouse=True)
def _the_factored_form_runs(monkeypatch):
    exact, calls = factored.condition, []
    monkeypatch.setattr(factored, "condition", lambda *given: calls.append(1) or exact(*given))
    yield
    assert calls


def trio(widths, expected=None, **options):
    model, options = mlp(*widths), {**NOISE, **options}
    blocks = networks.mlp_blocks("node", *widths)
    oracle = filters.Kalman(weights(model), blocks=blocks, **{**options, **(expected or {})})
    return model, ekf.DEKF(model, "node", backend="torch", **options), oracle


@pytest.mark.parametrize("widths", [(3, 2), (3, 4, 2), (3, 3, 3, 3), (2, 5, 2, 4)], ids=str)
@pytest.mark.parametrize("options", [{}, {"forgetting": 0.9}, {"noise_bound": 0.2}], ids=str)
def test_it_is_the_node_decoupled_filter(options, widths):
    model, opt, oracle = trio(widths, **options)
    rng = np.random.default_rng(0)
    data = [(x, y, rng.choice([0, 0.5, 2], y.shape)) for x, y in batches(6, [1, 3], widths)]
    follow(model, opt, oracle, data, widths)
    last = oracle.last
    assert_close(opt.stats.gain_norm, np.linalg.norm(last.K))
    assert_close(opt.stats.nis, last.e @ np.linalg.solve(last.S, last.e) / len(last.e))


def test_schedules_read_the_factors():
    expected = {"r": laws.lyapunov(0.1), "q": laws.max_likelihood(1e-3, 2, 0, 1e-3)}
    options = {"r": ekf.LyapunovR(0.1), "q": ekf.MaxLikelihoodQ(1e-3, 2), "p0": 0.01}
    data = [(x, y + 20 * (k == 2)) for k, (x, y) in enumerate(batches(6, 2))]
    follow(*trio((3, 4, 2), expected, **options), data)
    assert expected["r"].fired


def test_a_nan_input_costs_only_its_own_sample():
    model, opt, oracle = trio((3, 4, 2))
    ((x, y),) = batches(1, 4)
    oracle_step(oracle, x[1:], y[1:])
    x[0, 1] = np.nan
    with pytest.warns(RuntimeWarning):
        update(opt, x, y)
    assert_agree(model, opt, oracle)


def test_a_layer_without_a_bias():
    model = nn.Linear(3, 2, bias=False).double()
    opt = ekf.DEKF(model, "node", backend="torch", **NOISE)
    oracle = filters.Kalman(weights(model), blocks=[0, 0, 0, 1, 1, 1], **NOISE)
    for x, y in batches(4, 2):
        update(opt, x, y)
        H = np.vstack([np.kron(np.eye(2), sample) for sample in x])
        oracle.step(y - x @ oracle.w.reshape(2, 3).T, H)
    assert_agree(model, opt, oracle)
