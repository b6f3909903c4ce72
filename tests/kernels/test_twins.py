"""With every default left on, the two engines take the same steps."""

import numpy as np
import pytest
import torch

import torch_ekf as ekf
from tests.oracles.harness import assert_close, mlp, weights

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # about the missing values


def assert_twins(train):
    results = []
    for backend in ("torch", "numba"):
        torch.manual_seed(0)
        model, opt = train(backend)
        assert opt.backend == backend
        assert opt.stats.skipped > 0
        results.append([*weights(model), *opt.covariance().flatten(), *opt.stats.values()])
    assert_close(*np.array(results))


def with_gaps(*shape):
    values = torch.randn(shape).double()
    return values.masked_fill(torch.rand(shape) < 0.03, torch.nan)


@pytest.mark.parametrize("optimizer", [ekf.GEKF, ekf.DEKF, ekf.FuzzyEKF, ekf.LowRankEKF])
@pytest.mark.parametrize("r", [lambda: None, ekf.RobustR, ekf.LyapunovR])
def test_static_data_with_gaps(r, optimizer):
    def train(backend):
        model = mlp()
        opt = optimizer(model, r=r(), backend=backend)
        for x, y in zip(with_gaps(12, 4, 3), with_gaps(12, 4, 2), strict=True):
            opt.update(x, y)
        return model, opt

    assert_twins(train)


@pytest.mark.parametrize(
    "options", [{}, {"estimate_state": True}, {"derivatives": "bptt"}], ids=str
)
@pytest.mark.parametrize(
    "make", [lambda: ekf.nn.RMLP("1-3R-2R-2"), lambda: ekf.nn.StateSpace(1, 2, 2, 3)]
)
def test_streams_with_gaps_and_an_outlier(make, options):
    def train(backend):
        model = make().double()
        opt = ekf.MultistreamEKF(model, backend=backend, **options)
        opt.set_horizon(30)
        for _ in range(2):
            u, y = with_gaps(3, 15, 1), with_gaps(3, 15, 2)
            y[0, 8, 0] = 25
            opt.update(u, y)
        return model, opt

    assert_twins(train)
