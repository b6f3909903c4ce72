"""Fused code: compiled and scripted models, recurrent kernels, and an imitation of cuDNN."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ekf as ekf
from tests.jacobian.parts import Headed, Operators, call_of, cell_of, layout_of
from tests.robustness.modules import Custom, NumpySine, mlp
from torch_ekf.jacobian.cells import ModuleCell
from torch_ekf.jacobian.recurrences import unfused
from torch_ekf.jacobian.static import ModuleCall


def _scribbling(module, examples):
    """A backward pass that overwrites the activations that it was given, as Inductor's may."""
    names = [node.name for node in module.graph.nodes if node.op == "placeholder"]

    def run(arguments):
        given = list(arguments)
        results = module(*given)
        for name, value in zip(names, given, strict=True):
            if name.startswith("tanh"):
                value.data.zero_()
        return results

    run._boxed_call = True
    return run


def _compiled(model):
    backend = aot_autograd(fw_compiler=lambda module, _: module, bw_compiler=_scribbling)
    model = torch.compile(model, backend=backend, dynamic=True)
    model(torch.ones(8, 3)).sum().backward()  # an ordinary pass lets it use up its buffers
    return model


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*boxed")
@pytest.mark.parametrize("fuse", [_compiled, torch.jit.script])
def test_a_compiled_or_scripted_model_trains_as_the_plain_one(fuse):
    plain, x, y, results = mlp(), torch.randn(21, 3), torch.randn(21, 2), []
    for model in (copy.deepcopy(plain), fuse(plain)):
        opt = ekf.GEKF(model, p0=0.1, r=1.0, q=0.0)
        for inputs, target in zip(x.split(8), y.split(8), strict=True):
            opt.observe(model(inputs), target).backward()
            opt.step()
        opt.update(x, y)
        torch.manual_seed(0)
        ekf.fit(opt, x, y, steps=2, progress=False)
        results.append(opt.predict(x))
    assert_close(*results)


LAYERS = {
    "rnn": partial(nn.RNN, nonlinearity="relu", bias=False, bidirectional=True),
    "gru": partial(nn.GRU, num_layers=2, bidirectional=True, batch_first=True),
    "lstm": partial(nn.LSTM, num_layers=2, proj_size=2, bias=False, dropout=1.0),
    "rnn cell": nn.RNNCell,
    "gru cell": partial(nn.GRUCell, bias=False),
    "lstm cell": nn.LSTMCell,
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_equations_are_torchs_layers(name):
    layer = LAYERS[name](2, 3).double()
    x = torch.randn((4, 2) if "cell" in name else (4, 5, 2)).double()
    state = layer(x) if "cell" in name else layer(x)[1]
    cases = [(x,), (x, state), (x[0],)]
    if "cell" not in name:
        cases.append((nn.utils.rnn.pack_sequence([x[0], x[1, :2]]),))
    with unfused(layer):
        results = [layer(*case) for case in cases]
    assert_close(results, [layer(*case) for case in cases])


def test_an_lstm_takes_no_more_operators_than_twice_a_gru():
    counts = []
    for kind in (nn.GRU, nn.LSTM):
        cell, u = cell_of(Headed(kind, 8)), torch.randn(5, 16, 2)
        state = torch.zeros(16, cell.states).double()
        with Operators() as operators:
            cell.cell(state, u[0], False), cell.window(state, u, False)
        counts.append(len(operators.names))
    assert counts[1] <= 2 * counts[0]


class CudnnRnn(NumpySine):
    """As cuDNN's layer: its backward pass cannot be batched, and needs training mode."""

    @staticmethod
    def forward(context, x, training):
        context.training, context.slope = training, 1
        return x.clone()

    @staticmethod
    def backward(context, grad):
        if not context.training:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return NumpySine.backward(context, grad), None


class WithCudnn(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function is torch.gru and torch.backends.cudnn.enabled:
            return CudnnRnn.apply(result[0], args[6]), result[1]
        return result


@pytest.mark.filterwarnings("error:cuDNN")
@pytest.mark.parametrize("make", [ekf.GEKF, ekf.MultistreamEKF])
def test_update_never_meets_cudnns_recurrent_kernel(make):
    opt, u = make(Headed(nn.GRU).eval(), backend="torch"), torch.randn(3, 2, 2)
    with WithCudnn():
        opt.update(u, u[..., :1])
    assert opt.stats.steps > 0
    assert torch.backends.cudnn.enabled


def test_observe_says_what_to_do_about_cudnn():
    model, u = Headed(nn.GRU), torch.randn(3, 2, 2)
    opt = ekf.GEKF(model)
    with WithCudnn():
        trained, evaluated = model(u)[0], model.eval()(u)[0]
    with pytest.warns(RuntimeWarning, match="one backward pass for each element"):
        opt.observe(trained, u[..., :1])
    with pytest.raises(RuntimeError, match="evaluation mode. Call update"):
        opt.observe(evaluated, u[..., :1])


class WithTF32(TorchDispatchMode):
    """Convolutions keep ten bits of their operands' mantissas, as cuDNN's do by default."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.startswith("convolution") and torch.backends.cudnn.enabled:
            args = *(part.half().float() for part in args[:2]), *args[2:]
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("mixing", [0, 0.002])
def test_tf32_neither_fails_the_check_of_vmap_nor_loosens_it(mixing):
    model = Custom(
        lambda m, x: (y := m.net(x).tanh()) + mixing * y.roll(1, 0), net=nn.Conv1d(2, 2, 3)
    )
    source = call_of(model)
    call, batch = source.split(torch.randn(20, 2, 5))
    with WithTF32():
        assert source.differentiate.is_valid_for(call.forward, batch) == (not mixing)


@pytest.mark.parametrize("samples", [2, 20, 40])
@pytest.mark.parametrize("kind", ["stock", "own"])
def test_a_default_device_does_not_reach_the_jacobians(kind, samples):
    net = nn.GRU(2, 3, batch_first=True) if kind == "stock" else Headed(nn.LSTM)
    u, zero = torch.randn(2, samples, 2), torch.zeros(2)

    def results():
        cell = ModuleCell(net, layout, zero)
        state = u.new_ones(samples, cell.states).double()
        whole = ModuleCall(net, layout)(u.transpose(0, 1), None)[1:]
        return cell.cell(state, u[0], False), cell.window(state, u, True), whole

    layout = layout_of(net)
    with torch.device("meta"):
        inside = results()
    assert_close(inside, results(), rtol=0, atol=0)
