"""The kernels work in tiles and panels. These sizes leave every kind of remainder."""

import numpy as np
import pytest
import torch

import torch_ekf as ekf
from tests.oracles import filters
from tests.oracles.harness import NOISE, assert_close, weights
from torch_ekf.cpu import blas


@pytest.mark.parametrize("in_panels", [0, 600, 30_000])  # as on any processor
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
@pytest.mark.parametrize("decoupling", ["global", 13])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 8, 13, 24, 25, 32, 33, 66, 131])
def test_any_number_of_weights_and_rows(size, decoupling, dtype, tolerance, in_panels, monkeypatch):
    monkeypatch.setattr(blas, "most_in_panels", lambda: in_panels)
    model, rng = torch.nn.Linear(size, 1, bias=False, dtype=dtype), np.random.default_rng(size)
    opt = ekf.DEKF(model, decoupling, dtype=dtype, backend="numba", **NOISE)
    blocks = np.arange(size) // (size if decoupling == "global" else decoupling)
    oracle = filters.Kalman(weights(model).astype(float), blocks=blocks, **NOISE)
    for rows in (1, 2, 1, 3, 4, 5, 1, 9, 1, 33, 64, 1):
        x, y = rng.normal(size=(rows, size)) / size**0.5, rng.normal(size=(rows, 1))
        opt.update(torch.tensor(x, dtype=dtype), torch.tensor(y, dtype=dtype))
        oracle.step(y - x @ oracle.w[:, None], x)
    assert_close(weights(model), oracle.w, tolerance)
    assert_close(opt.covariance(), oracle.P, tolerance)
