"""A live graph, split by sample: it is autograd's Jacobian, or it declines."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_ekf as ekf
from tests.jacobian.parts import Operators, call_of, row_by_row
from tests.robustness.modules import MODELS, Custom, around, mlp, sequences, vectors
from tests.robustness.test_models import call, trainable
from torch_ekf.filter.covariance.blocks import Blocks, arrange
from torch_ekf.filter.rows import matrix
from torch_ekf.jacobian import entries, graph


def _hooked(change):
    def run(m, x):
        (hidden := m.net[0](x)).register_hook(change)
        return m.net[1:](hidden)

    return around(run)


def _parameter(*shape):
    return lambda: nn.Parameter(torch.rand(shape) + 0.5)


def _slightly_mixed(m, x):
    hidden = m.side(x)
    return m.net(x) + 1e-3 * (hidden + 0.1 * hidden.roll(1, 0))


MORE = {
    "vector": (around(lambda m, x: x @ m.w, w=_parameter(3)), vectors),
    "grey-box": (around(lambda m, x: x.abs() ** m.k[0] / m.k[1:].exp(), k=_parameter(4)), vectors),
    "prelu": (lambda: mlp(nn.PReLU(3)), vectors),
    "rms-norm": (lambda: mlp(nn.RMSNorm(3)), vectors),
    "rmlp": (lambda: Custom(lambda m, x: m.net(x)[0], net=ekf.nn.RMLP("3-2R-2")), sequences),
    "group-norm": (
        lambda: nn.Sequential(nn.ConvTranspose1d(2, 4, 2, 2), nn.GroupNorm(2, 4)),
        sequences,
    ),
    "scaled-gradient": (_hooked(lambda g: 2 * g), vectors),
    "centred-gradient": (_hooked(lambda g: g - g.mean(0)), vectors),
    "normalised-gradient": (_hooked(lambda g: g / g.norm()), vectors),
    "reversed-samples": (around(lambda m, x: m.net(x) + m.net(x).flip(0)), vectors),
    "slightly-mixed": (around(_slightly_mixed, side=lambda: nn.Linear(3, 2)), vectors),
    "weight-for-each-sample": (around(lambda m, x: m.net(x) * m.w, w=_parameter(4, 1)), vectors),
    "nan-sample": (mlp, lambda n: vectors(n).index_fill(0, torch.tensor(1), torch.nan)),
}
DECLINED = {
    *("batch-norm", "batch-norm-untracked", "mixes-samples", "mixes-only-slopes", "gradient-hook"),
    *("custom-function", "pooled-output", "embedding-bag", *list(MORE)[-6:]),
}


@pytest.mark.parametrize("name", [*MODELS, *MORE])
def test_it_is_right_or_declines(name):
    make, draw = {**MODELS, **MORE}[name]
    model = make().double()
    output, weights = call(model, draw(4)), trainable(model)
    result = entries.by_sample(output, weights, 4)
    assert (result is None) == (name in DECLINED)
    if result:
        assert_close(result[0], row_by_row(output, weights), rtol=0, atol=1e-12)


def test_single_precision_still_sees_slight_mixing_in_a_weak_branch():
    model = MORE["slightly-mixed"][0]()
    assert entries.by_sample(model(torch.randn(64, 3)), trainable(model), 64) is None


def test_slopes_whose_squares_overflow_do_not_pass_for_independent():
    model = nn.Linear(3, 1)
    output = 1e22 * model(torch.randn(64, 3)).cumsum(0)
    assert entries.by_sample(output, trainable(model), 64) is None


@pytest.mark.parametrize("shape", [(256, 3), (2, 128, 3)], ids=str)
def test_observe_takes_no_pass_for_each_row(shape, monkeypatch):
    monkeypatch.setattr(graph, "coupled", None)
    model = mlp()
    opt = ekf.GEKF(model.parameters())
    opt.observe(model(torch.randn(shape)), torch.randn(*shape[:-1], 2)).backward()
    opt.step()
    assert opt.stats.steps == 1


def test_one_row_takes_one_backward_pass():
    model = nn.Sequential(nn.Linear(3, 1), nn.Tanh())
    output = model(torch.randn(1, 3))
    with Operators() as operators:
        graph.jacobian(output, trainable(model), torch.empty(0))
    assert operators.names.count("tanh_backward") == 1


@pytest.mark.parametrize(
    ("run", "is_factored"),
    [
        (lambda m, x: m.net[2](m.net[0](x).relu_() + x), True),
        (lambda m, x: m.net[2](m.net[0](m.net[0](x))), False),
        (lambda m, x: m.net(x) - m.net(x).detach().mean() * m.net[2].bias, False),
        (lambda m, x: (y := m.net(x)) + y.mean(0), False),
    ],
    ids=["used once", "used twice", "bias used apart", "mixes samples"],
)
def test_a_users_module_is_factored_if_each_layer_is_used_once(run, is_factored):
    model, x = around(run)().double(), vectors(4)
    source, node_of = (
        call_of(model),
        np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 0, 1, 2, 3, 3, 3, 4, 4, 4, 3, 4]),
    )
    P = Blocks(source.layout.p0, *arrange(node_of))
    _, y, H = source.factored(source.split(x)[1], P)
    assert isinstance(H, torch.Tensor) != is_factored
    assert_close((y, matrix(H)), (model(x), row_by_row(model(x), model.parameters())))
    assert source.factored([x], Blocks(source.layout.p0, *arrange(node_of // 2))) is None
