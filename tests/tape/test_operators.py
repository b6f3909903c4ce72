"""Every covered operator has autograd's values and slopes."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.robustness.modules import MODELS, Custom
from tests.tape.autograd import assert_static, rows, tape_of
from torch_ekf.cpu.tape import Untraceable


def _filled(h):
    out = h.new_zeros(len(h), 5)
    out[:, 1:3] = h[:, :2]
    out[:, 0] += h[:, 3].sin()
    out[:, [4, 3]] = h[:, :2] ** 2
    return out


def _in_place(h):
    h = h * 1
    h[:, :2].mul_(2).neg_()
    h[h < -0.7] = 0.1
    return h.clamp_(max=0.6).add_(1, alpha=2).unsqueeze_(1)


def _unseen(h):
    with torch.no_grad():
        size = h.abs().sum(1, keepdim=True)
    return h / size


def _square(h):
    return h.view(-1, 2, 2)


def _image(h):
    return torch.cat([h, h.sin(), h.cos(), h * h], 1).view(-1, 1, 4, 4)


# Each takes (samples, 4).
SMOOTH = {
    "arithmetic": lambda h: (2 - h) * h / (3 + h * h) - torch.add(h, h, alpha=0.3) + 1 / (h + 9),
    "fused": lambda h: torch.addcmul(h, h, h, value=2).addcdiv(h, h.exp()).lerp(h, 0.3),
    "polynomial": lambda h: torch.cat([h**k for k in (0, 1, 2, 3, 7, -2, 20)], 1).tanh(),
    "monomials": lambda h: (h[:, :, None] ** torch.arange(3)).prod(1),
    "powers": lambda h: h.exp() ** 1.7 + 2**h + h.exp() ** h + h.exp().sqrt() + h.exp().rsqrt(),
    "logarithms": lambda h: (p := h * h + 1).log() + p.log2() + p.log10() + p.log1p() + h.expm1(),
    "trigonometry": lambda h: h.sin() + h.cos() + h.tanh().tan() + h.atan() + h.atan2(h.flip(1)),
    "arcs": lambda h: (t := h.tanh() / 2).asin() + 2 * t.acos() + t.atanh() + (2 + t).acosh(),
    "hyperbolic": lambda h: h.sinh() + 2 * h.cosh() + h.asinh() + h.hypot(h.flip(1)) + h.exp2(),
    "special": lambda h: h.erf() - h.erfc() + h.logaddexp(-h) + (h.sigmoid() / 2).logit(),
    "gates": lambda h: F.silu(h) + F.mish(h) + F.logsigmoid(h) + F.glu(h).repeat(1, 2),
    "gelu": lambda h: F.gelu(h) + 2 * F.gelu(h, approximate="tanh") + F.tanhshrink(h),
    "softplus": lambda h: F.softplus(30 * h) + F.softplus(h, 2, 1),
    "sums": lambda h: h.sum(1, True) + _square(h).mean((1, 2))[:, None] + h.cumsum(1).cumprod(1),
    "moments": lambda h: h.var(1) + h.std(1, correction=0) + torch.var_mean(h, 1)[1],
    "norms": lambda h: sum(h.norm(p, 1) for p in (1, 2, 3, torch.inf)) + F.normalize(h)[:, 0],
    "softmax": lambda h: h.softmax(1) + _square(h).log_softmax(1).flatten(1) + F.softmin(h, 1),
    "log-sum-exp": lambda h: (900 * h).logsumexp(1),
    "products": lambda h: (A := _square(h)) @ A.mT + torch.einsum("bij,bkj->bik", A, A.sin()),
    "constant-matrix": lambda h: h @ torch.tensor(np.tri(4, 2)) @ torch.eye(2).to(h),
    "solve": lambda h: torch.linalg.solve(_square(h), h[:, :2, None]) + _square(h).inverse(),
    "cross": lambda h: torch.linalg.cross(h[:, :3], h[:, 1:]),
    "views": lambda h: _square(h).permute(0, 2, 1).reshape(-1, 4)[:, ::2, None].expand(-1, -1, 3),
    "joins": lambda h: torch.stack([*h.chunk(2, 1)[::-1], h.roll(1, 1).split([2, 2], 1)[0]], 2),
    "indices": lambda h: h[:, [3, 0, 0]] + h.index_select(1, torch.tensor([1, 1, 2])),
    "mask": lambda h: h[:, torch.tensor([True, False, True, True])],
    "triangles": lambda h: _square(h).tril() + _square(h).diagonal(0, 1, 2).diag_embed(),
    "padding": lambda h: F.pad(h, (1, 2), value=0.3) + F.pad(h[:, None], (2, 1), "reflect")[:, 0],
    "filled": _filled,
    "detach": lambda h: h * h.detach() + h.data.sin() + F.layer_norm(h.detach(), (4,)),
    "no-grad": _unseen,
    "average-pool": lambda h: F.avg_pool2d(_image(h), 3, 2, 1, count_include_pad=False),
    "adaptive-pool": lambda h: F.adaptive_avg_pool2d(_image(h), 2),
    "attention": lambda h: F.scaled_dot_product_attention(*[_image(h)] * 3, is_causal=True),
}
KINKED = {
    "rectifiers": lambda h: h.relu() + F.leaky_relu(h, 0.2) + F.relu6(6 * h) + F.hardtanh(h),
    "exponential": lambda h: F.elu(h, 0.7) + F.selu(h) + F.celu(h, 2) + F.softsign(h),
    "hard": lambda h: F.hardswish(3 * h) + F.hardshrink(h) + F.softshrink(h),
    "threshold": lambda h: F.threshold(h, 0.0, 2.0) + h.abs() + h.sign(),
    "clamp": lambda h: h.clamp(0, 1) + h.clamp_min(-1) + h.clamp_max(0) + h.clamp(h.flip(1) - 0.3),
    "extremes": lambda h: h.maximum(h.flip(1)) + 2 * torch.min(h, h.roll(1, 1)),
    "peaks": lambda h: h.amax(1) + 2 * h.amin(1) + 3 * h.max(1)[0] + 4 * h.min(1)[0] + h.argmax(1),
    "where": lambda h: torch.where((h > 0) & ~(h >= 1) | (h == -1), h * h, 3 * h),
    "masked": lambda h: h.masked_fill(h != h.flip(1), 1) + h.nan_to_num(),
    "logic": lambda h: h * ((h <= 0).any(1, True) ^ (h < 1).all(1, True)) + h.isfinite() + h.bool(),
    "rounding": lambda h: h * (h.floor() + h.ceil() + (2.5 * h).round() + h.long()),
    "remainders": lambda h: h % 0.7 + h.fmod(0.7),
    "chosen": lambda h: h.gather(1, h.argmin(1, True)),
    "in-place": _in_place,
    "max-pool": lambda h: F.max_pool1d(h[:, None], 2, 1, 1),
}


def _after_a_layer(function):
    return Custom(lambda m, x: function(m.layer(x)), layer=nn.Linear(4, 4)).double()


@pytest.mark.parametrize("name", {**SMOOTH, **KINKED})
def test_a_function_of_a_layers_outputs(name):
    model, x = _after_a_layer({**SMOOTH, **KINKED}[name]), 2 * torch.randn(3, 4).double()
    taped = tape_of(model, x)
    assert_static(taped, model, x)
    if name in KINKED:  # exactly at the kinks and ties, where a zero state often starts
        with torch.no_grad():
            model.layer.weight.copy_(torch.eye(4))
            model.layer.bias.zero_()
        x = torch.tensor([[0, 0, 0, 0], [1, -1, 0, 1], [0.5, -0.5, -1, -1]]).double()
        assert_static(taped, model, x)


def _weighted(run, *shapes):
    weights = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    return lambda: Custom(lambda m, x: run(x, *m.weights), weights=nn.ParameterList(weights))


def _with_statistics():
    layer = nn.BatchNorm1d(2).eval()
    layer.running_mean.normal_()
    layer.running_var.uniform_(0.5, 2)
    return layer


def _last_output(layer):
    return Custom(lambda m, x: m.layer(x)[0][:, -1], layer=layer)


# Each takes (samples, 2, 4).
LAYERS = {
    "wide": lambda: nn.Sequential(nn.Flatten(), nn.Linear(8, 19), nn.Tanh(), nn.Linear(19, 1)),
    "right-product": _weighted(lambda x, a, b: (x @ a).tanh() @ b, (4, 11), (11,)),
    "left-product": _weighted(lambda x, a: a @ x, (3, 2)),
    "einsum": _weighted(lambda x, a: torch.einsum("bij,kji->bk", x, a), (2, 4, 2)),
    "computed-weights": _weighted(lambda x, a, k: x @ (a @ a.T - k.exp().diag()), (4, 2), (4,)),
    "joined-weights": _weighted(lambda x, a, b: x @ torch.cat([a, b]), (1, 2), (3, 2)),
    "detached-weights": _weighted(lambda x, a: x @ a.detach() * (x @ a), (4, 2)),
    "ignores-its-input": _weighted(lambda x, a: a.expand(len(x), 2).tanh(), (2,)),
    "prelu": lambda: nn.PReLU(2),
    "batch-norm": _with_statistics,
    "group-norm": lambda: nn.GroupNorm(1, 2),
    "instance-norm": lambda: nn.InstanceNorm1d(2, affine=True),
    "radial": _weighted(lambda x, centres: torch.cdist(x[:, 0], centres), (3, 4)),
    "layer-norm": lambda: nn.Sequential(nn.LayerNorm((2, 4)), nn.RMSNorm(4, 1e-6)),
    "conv1d": lambda: nn.Conv1d(2, 4, 2, stride=2, padding=2, dilation=2, groups=2),
    "conv2d": lambda: nn.Sequential(nn.Unflatten(1, (1, 2)), nn.Conv2d(1, 2, (2, 3), 1, (1, 0))),
    "circular": lambda: nn.Conv1d(2, 1, 3, padding="same", padding_mode="circular"),
    "bilinear": lambda: Custom(lambda m, x: m.f(x[:, 0], x[:, 1]), f=nn.Bilinear(4, 4, 2)),
    "both-ways": lambda: _last_output(nn.GRU(4, 2, 2, batch_first=True, bidirectional=True)),
    "transformer": lambda: nn.TransformerEncoderLayer(4, 2, 3, 0.0, batch_first=True),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer(name):
    model, x = LAYERS[name]().double(), torch.randn(3, 2, 4).double()
    assert_static(tape_of(model, x), model, x)


REFUSED = {
    "dropout": "random",
    "functional-dropout": "random",
    "batch-norm": "buffers",
    "batch-norm-untracked": "other samples",
    "mixes-samples": "other samples",
    "mixes-only-slopes": "other samples",
    "spectral-norm": "buffers",
    "orthogonal": "matrix_exp",
    "hook": "hook",
    "pre-hook": "hook",
    "gradient-hook": "hook",
    "branches-on-data": "branch",
    "custom-function": "value in Python",
    "pooled-output": "samples first",
    "keeps-an-activation": "attribute",
    "embedding-bag": "embedding_bag",
}


@pytest.mark.parametrize("name", [name for name in MODELS if not name.endswith("-inputs")])
def test_a_module_that_users_train_is_right_or_refused(name):
    make, draw = MODELS[name]
    model, x = make().double(), draw(3)
    if name in REFUSED:
        with pytest.raises(Untraceable, match=REFUSED[name]):
            tape_of(model, x)
    else:
        assert_static(tape_of(model, x), model, x)


def test_hardsigmoid_whose_slope_torch_rounds_to_float32():
    model, x = _after_a_layer(F.hardsigmoid), 5 * torch.randn(3, 4).double()
    assert_static(tape_of(model, x), model, x, tolerance=1e-7)


def test_several_arguments_of_several_dtypes():
    model = Custom(
        lambda m, x, i, on: m.net(x + m.table(i) + m.offsets[i - 4]) * on[:, None],
        net=nn.Linear(3, 2),
        table=nn.Embedding(4, 3),
        offsets=nn.Parameter(torch.randn(4, 3)),
    )
    batch = torch.randn(4, 3), torch.tensor([3, 0, 1, 1]), torch.tensor([True, False, True, True])
    taped = tape_of(model, *batch)
    assert_static(taped, model, *batch, tolerance=1e-6)
    beyond = batch[0], batch[1] + 1, batch[2]
    assert np.isnan(taped.evaluate(None, rows(*beyond))[0]).all()
    assert not taped.agrees(*beyond)


def test_a_model_that_differentiates_in_its_forward_pass():
    def force(m, x):
        with torch.enable_grad():
            x = x.requires_grad_()
            return torch.autograd.grad(m.energy(x).sum(), x, create_graph=True)[0]

    energy = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 1))
    model, x = Custom(force, energy=energy).double(), torch.randn(3, 2).double()
    assert_static(tape_of(model, x), model, x)


def test_a_discarded_branch_does_not_spoil_the_slope():
    model = _after_a_layer(lambda h: torch.where(h > 0, h.sqrt(), h))
    safe = Custom(lambda m, x: torch.where((h := m.f(x)) > 0, h.abs().sqrt(), h), f=model.layer)
    x = torch.randn(3, 4).double()
    assert_static(tape_of(model, x), safe, x)


@pytest.mark.parametrize("function", [torch.exp, torch.tanh, torch.sigmoid])
def test_the_vectorised_functions_are_exact_to_rounding(function):
    sizes = torch.cat([torch.logspace(-300, 2.8, 2000, dtype=torch.float64), torch.rand(2000) * 40])
    x = torch.cat([sizes, -sizes, torch.tensor([0, 800, -800, 1e30, -1e30, torch.nan])])[:, None]
    values = tape_of(Custom(lambda m, x: function(x)), x[:1]).evaluate(None, x.numpy())
    np.testing.assert_allclose(values, function(x), rtol=1e-15, atol=0)
