"""Running an optimizer beside its oracle."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from torch import nn

from tests.oracles import networks

WIDTHS = (3, 4, 2)  # 26 weights
NOISE = {"p0": 0.5, "r": 0.3, "q": 1e-3}
backends = pytest.mark.parametrize("backend", ["torch", "numba"])


def mlp(*widths):
    layers = [m for pair in pairwise(widths or WIDTHS) for m in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).double()


def weights(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy().copy()


def batches(steps, samples, widths=WIDTHS):
    """Noisy samples of a smooth function. `samples` is a size, or sizes to cycle through."""
    rng = np.random.default_rng(1)
    mixing = rng.normal(size=(widths[0], widths[-1]))
    inputs = [rng.normal(size=(size, widths[0])) for size in np.resize(samples, steps)]
    return [(x, np.sin(x @ mixing) + 0.1 * rng.normal(size=(len(x), widths[-1]))) for x in inputs]


def linearize(w, x, widths=WIDTHS):
    forward = networks.mlp(*widths)
    return forward(w, x), networks.derivative(lambda v: forward(v, x), w)


def oracle_step(oracle, x, y, weight=None, widths=WIDTHS):
    prediction, H = linearize(oracle.w, x, widths)
    return oracle.step(y - prediction, H, weight, y)


def update(opt, x, y, weight=None, **options):
    weight = None if weight is None else torch.tensor(weight)
    return opt.update(torch.tensor(x), torch.tensor(y), weight=weight, **options)


def assert_close(actual, expected, tolerance=1e-9):
    actual = actual.detach().numpy() if isinstance(actual, torch.Tensor) else actual
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_agree(model, opt, oracle, tolerance=1e-9):
    assert_close(weights(model), oracle.w, tolerance)
    assert_close(opt.covariance(), oracle.P, tolerance)


def follow(model, opt, oracle, data, widths=WIDTHS, tolerance=1e-9):
    """Give both the same batches, and compare the weights and P after every step."""
    start = weights(model)
    for batch in data:
        update(opt, *batch)
        oracle_step(oracle, *batch, widths=widths)
        assert_agree(model, opt, oracle, tolerance)
    assert abs(weights(model) - start).max() > 1e-3
