"""Batches with more rows than weights, and Jacobians that come in pieces."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters, laws, networks
from tests.oracles.forms import every_form, pair
from tests.oracles.harness import (
    NOISE,
    WIDTHS,
    assert_close,
    backends,
    batches,
    follow,
    linearize,
    mlp,
    update,
    weights,
)
from torch_ekf.jacobian import static


@pytest.fixture
def in_pieces(monkeypatch):
    """Room for the Jacobian of five samples."""
    monkeypatch.setattr(static, "JACOBIAN_BYTES", 5 * 2 * 26 * 8)


def weighted(steps, samples):
    rng = np.random.default_rng(0)
    return [(x, y, rng.choice([0, 0.5, 1, 2], y.shape)) for x, y in batches(steps, samples)]


@backends
@every_form
def test_a_tall_batch_is_one_exact_step(form, backend):
    follow(*pair(form, backend), weighted(3, 45))


def test_a_tall_batch_factors_nothing_as_large_as_its_rows(monkeypatch):
    exact, sizes = torch.linalg.cholesky_ex, []
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda S: sizes.append(len(S)) or exact(S))
    follow(*pair("dense", "torch"), batches(1, 100))
    assert max(sizes) == 26


@pytest.mark.usefixtures("in_pieces")
@backends
@pytest.mark.parametrize("form", ["dense", "root", "sequential", "sequential-nodes", "full-rank"])
@pytest.mark.parametrize("options", [{}, {"forgetting": 0.9}, {"weight_limit": 2.0}], ids=str)
def test_pieces_make_one_exact_step(options, form, backend):
    follow(*pair(form, backend, **options), weighted(2, 13))


@pytest.mark.usefixtures("in_pieces")
@backends
@pytest.mark.parametrize("form", ["covariance", "square_root"])
def test_a_decoupled_filter_takes_the_pieces_in_turn(form, backend):
    model, blocks = mlp(), networks.mlp_blocks("layer", *WIDTHS)
    opt = ekf.DEKF(model, "layer", form=form, backend=backend, **NOISE)
    follow(
        model,
        opt,
        filters.Sequential(weights(model), piece=10, blocks=blocks, **NOISE),
        batches(2, 13),
    )


@pytest.mark.usefixtures("in_pieces")
def test_pieces_of_a_module_that_has_no_kernel():
    class Own(nn.Sequential):
        def forward(self, x):
            return super().forward(x + 0 * torch.special.i0e(x))  # no tape has this

    model = Own(*mlp())
    opt = ekf.GEKF(model, **NOISE)
    follow(model, opt, filters.Kalman(weights(model), **NOISE), weighted(2, 23))
    assert opt.backend == "torch"


@pytest.mark.usefixtures("in_pieces")
@backends
def test_schedules_and_predict_see_all_the_pieces(backend):
    expected = {"r": laws.lyapunov(0.1), "q": laws.max_likelihood(1e-3, 1, 0, 1e-3)}
    model, opt, oracle = pair(
        "dense", backend, expected, r=ekf.LyapunovR(0.1), q=ekf.MaxLikelihoodQ(1e-3, 1), p0=0.01
    )
    data = [(x, y + 20 * (k == 1)) for k, (x, y) in enumerate(batches(3, 13))]
    follow(model, opt, oracle, data)
    assert oracle.r.fired
    x = data[0][0]
    variance = opt.predict(torch.tensor(x))[1]
    assert_close(variance.flatten(), oracle.variance(linearize(oracle.w, x)[1]) + 0.1)


@backends
@pytest.mark.parametrize("cost", ["scalar", "binary_cross_entropy"])
def test_other_costs_are_the_same_in_pieces(cost, backend, monkeypatch):
    ((x, y),), results = batches(1, 13), []
    for room in (static.JACOBIAN_BYTES, 2000):
        monkeypatch.setattr(static, "JACOBIAN_BYTES", room)
        torch.manual_seed(0)
        model = mlp()
        opt = ekf.GEKF(model, cost=cost, backend=backend, **NOISE)
        update(opt, x, 1.0 * (y > 0))
        results.append(np.vstack([weights(model), opt.covariance()]))
    assert_close(*results)
