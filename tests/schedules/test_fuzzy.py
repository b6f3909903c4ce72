"""The fuzzy rule: exact, bounded, and seldom cubic."""

import numpy as np
import pytest

import torch_ekf as ekf
from tests.oracles import filters, laws
from tests.oracles.forms import FORMS
from tests.oracles.harness import assert_agree, backends, batches, follow, mlp, update, weights
from torch_ekf.filter.covariance.dense import Dense

WIDTHS = (3, 2)


@backends
@pytest.mark.parametrize(
    ("options", "blocks"),
    [
        ({}, None),
        ({"form": "square_root"}, None),
        ({"decoupling": 3}, np.arange(8) // 3),
        ({"decoupling": 3, "form": "square_root"}, np.arange(8) // 3),
    ],
)
def test_the_rule_follows_the_exact_norm(options, blocks, backend):
    model, law = mlp(*WIDTHS), laws.fuzzy(0.21, 1.0)
    opt = ekf.KalmanOptimizer(model, p0=1.0, r=0.1, q=ekf.FuzzyQ(0.21), backend=backend, **options)
    oracle = filters.Kalman(weights(model), 1.0, 0.1, law, blocks=blocks)
    data = batches(50, 4, WIDTHS)
    # An input that falls silent lets the norm climb through every rule, and then drop.
    data[10:35] = [(x * [1, 1, 0], y) for x, y in data[10:35]]
    follow(model, opt, oracle, data, WIDTHS)
    assert law.shares == {0, 0.25, 0.5, 0.75, 1}


@backends
@pytest.mark.parametrize("q", [0.0, 0.13])
def test_fuzzy_ekf_follows_the_papers_recursion(q, backend):
    model = mlp(*WIDTHS)
    opt = ekf.FuzzyEKF(model, p0=1.0, r=0.2, q=q, backend=backend)
    oracle = filters.Fuzzy(weights(model), 1.0, 0.2, laws.fuzzy(q, 1.0))
    follow(model, opt, oracle, batches(40, [1, 3], WIDTHS), WIDTHS)


@pytest.mark.parametrize("form", [form for form in FORMS if "rank" not in form])
@pytest.mark.parametrize("q", [0.05, 2.0])
def test_the_norm_is_bounded_at_every_step(q, form):
    opt, norms = FORMS[form][0](mlp(), p0=2.0, r=0.2, q=ekf.FuzzyQ(q)), []
    for x, y in batches(30, 1):
        update(opt, x * [1, 1, 0], y)
        norms.append(np.linalg.norm(opt.covariance(), 2))
    assert 2 < max(norms) <= 2 + q / 4 + 1e-12


@pytest.fixture
def exact_norms(monkeypatch):
    """Gains an entry whenever the exact norm of a dense P is computed."""
    exact, calls = Dense.top_eigenpair, []
    monkeypatch.setattr(Dense, "top_eigenpair", lambda P: calls.append(1) or exact(P))
    return calls


@pytest.mark.parametrize("widths", [(3, 2), (8, 15, 1)], ids=str)
def test_most_steps_need_no_eigendecomposition(widths, exact_norms):
    opt = ekf.FuzzyEKF(mlp(*widths), p0=1.0, r=0.2, q=1e-3)
    for batch in batches(200, 1, widths):
        update(opt, *batch)
    assert 0 < len(exact_norms) <= 40


def test_the_cheap_bounds_of_a_wide_p_pick_the_exact_rule():
    model, law, rng = mlp(47, 1), laws.fuzzy(0.03, 1.0), np.random.default_rng(0)
    opt = ekf.GEKF(model, p0=1.0, r=0.1, q=ekf.FuzzyQ(0.03))
    oracle = filters.Kalman(weights(model), 1.0, 0.1, law)
    for x, y in zip(rng.normal(size=(60, 3, 47)), rng.normal(size=(60, 3, 1)), strict=True):
        H = np.c_[x, np.ones(3)]
        update(opt, x, y)
        oracle.step(y - H @ oracle.w[:, None], H)
    assert_agree(model, opt, oracle)
    assert len(law.shares) > 2


def test_a_q_above_the_bound_is_refused():
    with pytest.raises(ValueError, match="Lower q, or raise p0"):
        ekf.FuzzyEKF(mlp(), p0=1.0, q=2.0)
