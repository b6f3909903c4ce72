import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("form", ["covariance", "square_root", "sequential"])
def test_on_a_linear_model_it_is_ridge_regression(backend, form):
    x, y = torch.randn(12, 5, 3).double(), torch.randn(12, 5, 1).double()
    model = nn.Linear(3, 1, bias=False).double()
    nn.init.zeros_(model.weight)
    opt = ekf.GEKF(model, p0=4.0, r=0.5, q=0, weight_decay=0.3, backend=backend, form=form)
    for batch in zip(x, y, strict=True):  # twelve steps measure each of three weights four times
        opt.update(*batch)
    X, Y = x.reshape(60, 3).numpy(), y.reshape(60, 1).numpy()
    precision = X.T @ X / 0.5 + (1 / 4.0 + 0.3 * 60) * np.eye(3)
    np.testing.assert_allclose(
        model.weight.detach().T, np.linalg.solve(precision, X.T @ Y / 0.5), atol=1e-9
    )
    np.testing.assert_allclose(opt.covariance(), np.linalg.inv(precision), atol=1e-9)


def test_it_does_not_fade_under_q():
    model = nn.Linear(2, 1, bias=False)
    nn.init.ones_(model.weight)
    opt = ekf.GEKF(model, p0=0.1, r=1.0, q=0.01, weight_decay=0.1)
    for _ in range(500):  # the second input is silent
        opt.update(torch.tensor([[1.0, 0.0]]), torch.ones(1, 1))
    assert abs(model.weight[0, 1]) < 1e-3
    assert opt.covariance()[1, 1] < 0.4  # without the prior, Q would have brought it to 5.1


def test_a_few_large_batches_shrink_all_weights_alike():
    x, model = torch.randn(400, 50), nn.Linear(50, 1, bias=False)
    opt = ekf.GEKF(model, p0=100.0, r=1.0, q=0, weight_decay=1.0)
    for batch in x.split(40):
        opt.update(batch, batch.sum(1, keepdim=True))
    ridge = torch.linalg.solve(x.T @ x + 400 * torch.eye(50), x.T @ x.sum(1))
    torch.testing.assert_close(model.weight.detach()[0], ridge, atol=1e-3, rtol=0)
