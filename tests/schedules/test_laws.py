"""Every built-in schedule, inside a running filter, against its law."""

import numpy as np
import pytest
import torch

import torch_ekf as ekf
from tests.oracles import laws
from tests.oracles.forms import every_form, pair
from tests.oracles.harness import assert_close, backends, batches, follow, mlp, update, weights


def weighted(data):
    rng = np.random.default_rng(0)
    return [(x, y, rng.uniform(0.5, 2, y.shape)) for x, y in data]


def with_outliers(data):
    return [(x, y + {2: 6, 5: -60}.get(k, 0)) for k, (x, y) in enumerate(data)]


@backends
@pytest.mark.parametrize("mode", ["geometric", "linear"])
def test_annealing(mode, backend):
    r, q = (1.0, 0.1, 4, mode), (1e-2, 1e-5, 6, mode)
    expected = {"r": laws.annealed(*r), "q": laws.annealed(*q)}
    trio = pair("dense", backend, expected, r=ekf.AnnealedR(*r), q=ekf.AnnealedQ(*q))
    follow(*trio, batches(9, 2))


@backends
def test_constants(backend):
    trio = pair(
        "dense", backend, {"r": 0.7, "q": 0.01}, r=ekf.ConstantR(0.7), q=ekf.ConstantQ(0.01)
    )
    follow(*trio, batches(4, 2))


@backends
@pytest.mark.parametrize("options", [{}, {"decay": 0.8}], ids=str)
def test_innovation_r_is_each_outputs_running_error(options, backend):
    r = ekf.InnovationR(**options)
    trio = pair("dense", backend, {"r": laws.running_error(r.decay)}, r=r, lr=0.5)
    follow(*trio, weighted(batches(10, [3, 1, 2])))


@backends
def test_innovation_r_keeps_its_floor(backend):
    model, x = mlp(), torch.randn(2, 3).double()
    opt = ekf.GEKF(model, r=ekf.InnovationR(floor=1e-4), backend=backend)
    opt.update(x, model(x).detach())
    assert_close(opt.stats.r, 1e-4)


@backends
@pytest.mark.parametrize("horizon", [None, 6])
def test_error_scaled_q(horizon, backend):
    law = laws.error_scaled(0.01, ekf.InnovationR().decay, horizon)
    model, opt, oracle = pair("dense", backend, {"q": law}, q=ekf.ErrorScaledQ(0.01))
    opt.set_horizon(horizon)
    follow(model, opt, oracle, weighted(batches(15, [4, 1, 3])))
    assert opt.stats.q < 0.009 * 3  # the ratio has left its cap


@backends
@every_form
@pytest.mark.parametrize("printed", [False, True])
def test_lyapunov_r(printed, form, backend):
    law = laws.lyapunov(1.0, printed)
    trio = pair(form, backend, {"r": law}, r=ekf.LyapunovR(1.0, printed=printed), p0=0.01)
    follow(*trio, weighted(with_outliers(batches(7, 2))))
    assert law.fired == [2, 5]  # the law is below the base the first time, and above it next


@backends
def test_lyapunov_r_wraps_a_schedule(backend):
    law = laws.lyapunov(laws.annealed(1.0, 0.1, 5, "linear"))
    r = ekf.LyapunovR(ekf.AnnealedR(1.0, 0.1, 5, "linear"))
    follow(*pair("nodes", backend, {"r": law}, r=r, p0=0.01), with_outliers(batches(8, 2)))
    assert law.fired


@backends
@every_form
def test_robust_r(form, backend):
    trio = pair(form, backend, {"r": laws.robust(0.3, 1.5)}, r=ekf.RobustR(0.3, c=1.5))
    follow(*trio, with_outliers(batches(7, 3)))


def _error_after_outliers(r, backend):
    torch.manual_seed(0)
    model, rng = mlp(3, 1), np.random.default_rng(0)
    opt = ekf.GEKF(model, p0=1.0, r=r, q=0.0, backend=backend)
    for k, x in enumerate(rng.normal(size=(60, 4, 3))):
        y = x.sum(1, keepdims=True) + 0.05 * rng.normal(size=(4, 1))
        y[0] += 100 * (k % 5 == 4)
        update(opt, x, y)
    return abs(weights(model) - [1, 1, 1, 0]).max()


def test_robust_r_finds_its_own_scale():
    errors = [_error_after_outliers(ekf.RobustR(0.01), backend) for backend in ("torch", "numba")]
    assert_close(*errors)
    assert errors[0] < 0.05 < 1 < _error_after_outliers(0.01, "numba")


@backends
@every_form
def test_max_likelihood_q(form, backend):
    law = laws.max_likelihood(2e-3, window=3, floor=1e-5, cap=4e-3)
    q = ekf.MaxLikelihoodQ(2e-3, window=3, floor=1e-5, cap=4e-3)
    model, opt, oracle = pair(form, backend, {"q": law}, q=q, p0=0.05, r=0.1)
    follow(model, opt, oracle, batches(9, 2))
    assert ((oracle.last.q > 1e-5) & (oracle.last.q < 4e-3)).any()  # not just the clamps
