"""Whatever the module, the step is the textbook's, with autograd's Jacobian."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, vector_to_parameters

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.modules import MODELS, Custom, Doubled, mlp, vectors
from tests.robustness.table import assert_same_filter, weights
from torch_ekf.jacobian import static

P0, R = 0.1, 0.5


def call(model, inputs):
    torch.manual_seed(1)  # for Dropout
    if isinstance(inputs, dict):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple) else model(inputs)


def trainable(model):
    return [p for p in model.parameters() if p.requires_grad]


def flat(tensors):
    return torch.cat([t.detach().to_dense().flatten() for t in tensors])


def textbook(model, output, target):
    """The weights and P after one step, from one backward pass a row."""
    options = {"retain_graph": True, "materialize_grads": True}
    H = torch.stack(
        [flat(torch.autograd.grad(y, trainable(model), **options)) for y in output.flatten()]
    )
    K = P0 * H.T @ torch.linalg.inv(P0 * H @ H.T + R * torch.eye(len(H)).double())
    P = P0 * (torch.eye(len(K)).double() - K @ H)
    return flat(trainable(model)) + K @ (target - output.detach()).flatten(), P


def made(name, samples):
    torch.manual_seed(0)
    make, draw = MODELS[name]
    return make().double(), draw(samples)


@pytest.mark.parametrize("samples", [2, 18], ids=["small", "large"])
@pytest.mark.parametrize("name", MODELS)
def test_a_step_uses_autograds_jacobian(name, samples):
    reference, inputs = made(name, samples)
    output = call(reference, inputs)
    target = torch.randn_like(output)
    expected = textbook(reference, output, target)
    for route, backend in (("update", "torch"), ("update", "auto"), ("observe", "auto")):
        model, inputs = made(name, samples)
        own = list(model.parameters())
        opt = ekf.GEKF(model, p0=P0, r=R, q=0.0, backend=backend)
        if route == "update":
            torch.manual_seed(1)
            opt.update(inputs, target)
        else:
            opt.observe(call(model, inputs), target)
            opt.step()
        assert all(a is b for a, b in zip(own, model.parameters(), strict=True))
        torch.testing.assert_close((flat(trainable(model)), opt.covariance()), expected)
        torch.testing.assert_close(list(model.buffers()), list(reference.buffers()))
        if name == "keeps-an-activation":
            torch.testing.assert_close(model.last, output)


@pytest.mark.parametrize("name", ["plain", "custom-function", "embedding-sparse", "batch-norm"])
def test_many_more_rows_than_weights(name):
    model, inputs = made(name, 40)
    opt, output = ekf.GEKF(model, p0=P0, r=R, q=0.0), call(model, inputs)
    target = torch.randn_like(output)
    expected = textbook(model, output, target)
    opt.observe(output, target)
    opt.step()
    torch.testing.assert_close((flat(trainable(model)), opt.covariance()), expected)


@pytest.mark.parametrize("name", ["plain", "layer-norm", "mixes-samples", "several-inputs"])
def test_a_jacobian_too_large_to_hold_is_taken_in_pieces(name, monkeypatch):
    monkeypatch.setattr(static, "JACOBIAN_BYTES", 2000)
    model, inputs = made(name, 18)
    output = call(model, inputs)
    target = torch.randn_like(output)
    expected, opt = textbook(model, output, target), ekf.GEKF(model, p0=P0, r=R, q=0.0)
    opt.update(inputs, target)
    torch.testing.assert_close((flat(trainable(model)), opt.covariance()), expected)


def test_a_large_batch_of_independent_samples_goes_through_vmap(monkeypatch):
    monkeypatch.setattr("torch_ekf.jacobian.graph.jacobian", None)
    model, x = made("layer-norm", 18)
    opt = ekf.GEKF(model)
    opt.update(x, torch.randn(18, 2))
    assert opt.stats.steps == 1


@pytest.mark.parametrize("samples", [2, 18])
def test_a_recording_hook_sees_each_batch_once(samples):
    model, x = made("plain", samples)
    seen = []
    model[0].register_forward_hook(lambda module, inputs, output: seen.append(output.shape))
    ekf.GEKF(model).update(x, torch.randn(samples, 2))
    assert seen == [(samples, 3)]


@table.every
def test_every_optimizer_takes_the_same_step_on_a_module_without_a_tape(case):
    for samples in (2, 17):
        known, inner = case.build(), case.model()
        wrapped = Custom(lambda m, *arguments: m.net(*arguments), net=inner)
        wrapped.register_forward_hook(lambda *_: None)
        general = wrapped, case.optimizer(wrapped)
        for _, opt in (known, general):
            case.train(opt, range(2), samples=samples)
        assert general[1].backend == "torch"
        assert_same_filter(known, general, tolerance=1e-4)


def _assign(model):
    model.load_state_dict({k: 0.5 * v for k, v in model.state_dict().items()}, assign=True)


def _first(model):
    return next(m for m in model.modules() if "weight" in m._parameters)


def _last(model):
    return [m for m in model.modules() if "weight" in m._parameters][-1]


def _patch_forward(model):
    forward = _last(model).forward
    _last(model).forward = lambda *arguments: forward(
        *(2 * a for a in arguments[:1]), *arguments[1:]
    )


CHANGES = {
    "double": lambda m: m.double(),
    "assign": _assign,
    "edited": lambda m: _first(m).weight.detach().mul_(0.5),
    "new-data": lambda m: setattr(_first(m).weight, "data", _first(m).weight.detach() * 0.5),
    "new-parameter": lambda m: setattr(_first(m), "bias", nn.Parameter(_first(m).bias * 0.5)),
    "from-vector": lambda m: vector_to_parameters(0.5 * weights(m), m.parameters()),
    "shared-memory": lambda m: m.share_memory(),
    "hooked": lambda m: m.register_forward_pre_hook(lambda _, a: (2 * a[0], *a[1:])),
    "patched": _patch_forward,
    "frozen": lambda m: _first(m).requires_grad_(False),
    "activation": lambda m: m.__setitem__(1, nn.Sigmoid()),
    "unknown-activation": lambda m: m.__setitem__(1, nn.Softsign()),
    "appended": lambda m: m.append(nn.Tanh()),
    "new-layer": lambda m: m.__setitem__(2, copy.deepcopy(m[2])),
    "new-class": lambda m: setattr(m, "__class__", Doubled),
    "parametrized": lambda m: nn.utils.parametrize.register_parametrization(
        m[0], "bias", nn.Tanh()
    ),
}


@table.named("gekf", "dekf", "low-rank")
@pytest.mark.parametrize("change", CHANGES)
def test_a_model_changed_after_the_optimizer_was_made(case, change):
    """The live graph of `observe` cannot be stale, so it is the reference."""
    pairs = case.build(), case.build()
    for model, opt in pairs:
        case.train(opt, [0])
        CHANGES[change](model)
    (_, opt), (model, reference) = pairs
    before, (x, y) = weights(model), case.batch(1)
    opt.update(x, y)
    reference.observe(model(x.to(before.dtype)), y)
    reference.step()
    assert not torch.equal(weights(model), before)
    assert_same_filter(*pairs, tolerance=1e-5)


@table.named("rtrl", "bptt")
@pytest.mark.parametrize("change", list(CHANGES)[:10])
def test_a_recurrent_model_changed_in_mid_trajectory(case, change):
    """The module itself, on the tensor engine, is the reference."""
    model, inner = case.model(), case.model()
    wrapped = Custom(lambda m, *arguments: m.net(*arguments), net=inner)
    pairs = [(model, case.optimizer(model)), (wrapped, case.on("torch").optimizer(wrapped))]
    for target, (_, opt) in zip((model, inner), pairs, strict=True):
        case.train(opt, [0], time=2)
        CHANGES[change](target)
        before = weights(target)
        case.train(opt, [1], time=2)
        assert not torch.equal(weights(target), before)
    assert_same_filter(*pairs, tolerance=1e-5)


def test_a_changed_setting_or_mode_or_global_hook_is_noticed():
    model, x = mlp(nn.LeakyReLU(0.1), nn.Dropout(0.5)).double().eval(), vectors(4)
    opt = ekf.GEKF(model)

    def check(backend):
        expected = call(model, x)
        torch.manual_seed(1)
        torch.testing.assert_close(opt.predict(x)[0], expected)
        assert opt.backend == backend

    check("numba")
    model[1].negative_slope = 0.5
    check("numba")
    with nn.modules.module.register_module_forward_hook(lambda module, inputs, y: 2 * y):
        check("torch")
    model.train()
    expected = call(model, x).square().mean()
    torch.manual_seed(1)
    torch.testing.assert_close(opt.update(x, torch.zeros(4, 2)), expected)


def test_insisting_on_a_kernel_is_refused_once_there_is_none():
    model = mlp()
    opt = ekf.GEKF(model, backend="numba")
    model[1] = nn.Dropout(0.5)
    with pytest.raises(ValueError, match="no kernel for this Sequential.*random"):
        opt.update(vectors(2), torch.randn(2, 2))


def test_a_parameter_that_left_the_model_is_named():
    model = mlp()
    opt = ekf.GEKF(model)
    parametrizations.weight_norm(model[0])
    with pytest.raises(RuntimeError, match="'0.weight' is no longer in the model"):
        opt.update(vectors(2), torch.randn(2, 2))


def test_two_parameters_on_one_storage_are_named():
    model, x = made("tied", 2)
    opt = ekf.GEKF(model)
    model.load_state_dict(model.state_dict(), assign=True)  # this unties them
    with pytest.raises(ValueError, match="'0.weight' and '2.weight' .* share their memory"):
        opt.update(x, torch.randn(2, 2))
    model[2].weight = model[0].weight
    opt.update(x, torch.randn(2, 2))
    assert opt.stats.steps == 1


def test_a_bidirectional_layer_is_named():
    model = Custom(lambda m, *a: m.rnn(*a), rnn=nn.GRU(3, 2, batch_first=True, bidirectional=True))
    with pytest.raises(ValueError, match="'rnn' is bidirectional"):
        ekf.MultistreamEKF(model).update(torch.randn(2, 5, 3), torch.randn(2, 5, 4))


def _read_only(x):
    array = x.numpy().copy()
    array.flags.writeable = False
    return array


FORMS = {
    "numpy": lambda x: x.double().numpy(),
    "fortran": lambda x: np.asfortranarray(x.numpy()),
    "reversed": lambda x: x.flip(0).numpy()[::-1],
    "read-only": _read_only,
    "big-endian": lambda x: x.numpy().astype(">f8"),
    "list": lambda x: x.tolist(),
    "half": lambda x: x.half(),
    "bfloat16": lambda x: x.bfloat16(),
    "integer": lambda x: x.long(),
    "strided": lambda x: torch.stack([x, x], -1)[..., 0],
    "sparse": lambda x: x.to_sparse(),
    "with-a-graph": lambda x: x.clone().requires_grad_() * 1,
    "inference": torch.inference_mode()(lambda x: x.clone()),
}


@table.named("gekf", "rtrl")
@pytest.mark.parametrize("form", FORMS)
def test_data_in_any_form(case, form):
    plain, given = case.build(), case.build()
    x, y = ((2 * part).round() for part in case.batch(0))
    plain[1].update(x, y)
    given[1].update(FORMS[form](x), FORMS[form](y))
    assert_same_filter(plain, given, tolerance=0)
