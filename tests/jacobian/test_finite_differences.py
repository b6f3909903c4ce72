"""The Jacobian that each route gives the filter, against differences of the module itself."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters, networks
from tests.oracles.harness import NOISE, assert_close, weights

ACTIVATIONS = [
    nn.Tanh(),
    nn.Sigmoid(),
    nn.ReLU(),
    nn.ReLU(inplace=True),
    nn.LeakyReLU(0.2),
    nn.LeakyReLU(-0.5),
    nn.ELU(0.7),
    nn.Softplus(),
    nn.Softplus(beta=15),  # reaches the threshold beyond which torch makes it linear
    nn.SiLU(),
    nn.GELU(),
    nn.Identity(),
    nn.Dropout().eval(),
]


def check_one_step(model, x, route):
    """One step must be the oracle's on the differenced Jacobian. Returns the backend that ran."""
    twin = copy.deepcopy(model)

    def forward(w):
        nn.utils.vector_to_parameters(torch.tensor(w), twin.parameters())
        return twin(x).detach().numpy()

    oracle = filters.Kalman(weights(model), **NOISE)
    prediction, H = forward(oracle.w), networks.central_differences(forward, oracle.w)
    y = torch.randn(prediction.shape).double()
    oracle.step((y.numpy() - prediction).reshape(-1, 1), H)
    opt = ekf.GEKF(model, backend="auto" if route == "observe" else route, **NOISE)
    if route == "observe":
        opt.observe(model(x), y)
        opt.step()
    else:
        opt.update(x, y)
    assert_close(weights(model), oracle.w, 1e-7)
    assert_close(opt.covariance(), oracle.P, 1e-7)
    return opt.backend


@pytest.mark.parametrize("route", ["numba", "torch", "observe"])
@pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)
def test_every_activation(activation, route):
    inner = nn.Sequential(nn.Linear(4, 3, bias=False), activation)
    model = nn.Sequential(nn.Linear(2, 4), activation, inner, nn.Linear(3, 2), activation).double()
    backend = check_one_step(model, 3 * torch.randn(5, 2).double(), route)
    assert backend == route.replace("observe", "torch")


@pytest.mark.parametrize("route", ["numba", "torch", "observe"])
def test_a_layer_used_twice_on_inputs_with_two_batch_dimensions(route):
    layer = nn.Linear(3, 3)
    model = nn.Sequential(layer, nn.Tanh(), layer).double()
    check_one_step(model, torch.randn(2, 3, 3).double(), route)


class Centred(nn.Linear):
    """Mixes its samples, which `vmap` would get wrong."""

    def forward(self, x):
        h = super().forward(x).tanh()
        return h - h.mean(0)


OTHERS = {
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 2, 2), nn.Mish()),
    "layer norm": lambda: nn.Sequential(nn.Linear(3, 3), nn.LayerNorm(3)),
    "batch norm": lambda: nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.BatchNorm1d(2)),
    "approximate gelu": lambda: nn.Sequential(nn.Linear(3, 2), nn.GELU("tanh")),
    "early softplus": lambda: nn.Sequential(nn.Linear(3, 2), nn.Softplus(threshold=0.5)),
    "two activations": lambda: nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Sigmoid()),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)),
    "mixed samples": lambda: Centred(3, 2),
}


@pytest.mark.parametrize("samples", [3, 40])
@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_other_modules(name, samples, backend):
    model = OTHERS[name]().double()
    taped = backend == "auto" and name not in ("batch norm", "mixed samples")
    assert check_one_step(model, torch.randn(samples, 3).double(), backend) == (
        "numba" if taped else "torch"
    )


def test_the_complex_step_of_the_oracles_agrees_with_differences():
    rng = np.random.default_rng(0)
    w, x = rng.normal(size=26), rng.normal(size=(4, 3))

    def forward(v):
        return networks.mlp(3, 4, 2)(v, x)

    assert_close(networks.derivative(forward, w), networks.central_differences(forward, w), 1e-8)
