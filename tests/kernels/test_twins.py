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


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"cost": "binary_cross_entropy"}, {"noise_bound": 0.3}], ids=str
)
def test_single_rows_with_gaps(options, planned):
    """The tensor engine takes such a row to count, and masks the whole step if it does not."""

    def train(backend):
        model = mlp(3, 4, 1)
        opt = ekf.GEKF(model, backend=backend, **options)
        opt.set_horizon(60 if planned else None)
        for x, y in zip(with_gaps(60, 1, 3), with_gaps(60, 1, 1), strict=True):
            opt.update(x, y.sigmoid())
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


LAYOUTS = {
    "rows of a table": lambda x: torch.cat([x, x])[: len(x)],
    "columns of a table": lambda x: torch.cat([x, -x], 1)[:, : x.shape[1]],
    "transposed": lambda x: x.T.contiguous().T,
    "one row for all": lambda x: x[:1].expand_as(x),
    "single precision": lambda x: x.float(),
    "lazily negated": torch._neg_view,
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_repeated_update_reads_its_tensors_however_they_lie(name):
    """Such a call hands the kernel their addresses."""
    results = []
    for backend in ("torch", "numba"):
        torch.manual_seed(0)
        model = mlp()
        opt = ekf.GEKF(model, backend=backend)
        for lay in [torch.clone] * 3 + [LAYOUTS[name]] * 3 + [torch.clone]:
            opt.update(lay(torch.randn(4, 3).double()), lay(torch.randn(4, 2).double()))
        results.append(weights(model))
    assert_close(*results)
