"""Stock modules run as recordings, and any sound module can be traced by a compiler."""

import copy

import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torch_ekf as ekf
from tests.jacobian.parts import Headed, Operators, call_of, cell_of, row_by_row
from tests.robustness.modules import MODELS, Custom, Doubled, mlp
from torch_ekf.jacobian import program, recorded, stock

LAYERS = [
    *(nn.Tanh(), nn.Sigmoid(), nn.ReLU(inplace=True), nn.LeakyReLU(0.2), nn.ELU(inplace=True)),
    *(nn.SELU(), nn.Softplus(2, 1), nn.SiLU(), nn.GELU("tanh"), nn.Mish(), nn.Softsign()),
    *(nn.Hardtanh(), nn.ReLU6(), nn.Tanhshrink(), nn.LayerNorm(3), nn.Dropout().eval()),
    *(nn.Softmax(-1), nn.LogSoftmax(-1)),
]
RECURRENT = {
    "rmlp": lambda: ekf.nn.RMLP("2-3R-2-2R"),
    "state-space": lambda: ekf.nn.StateSpace(2, 2, 1, 3),
    "fully-forward": lambda: ekf.nn.FullyForwardRNN(2, 3, 2),
    "affine": lambda: ekf.nn.AffineStateSpace(2, 3, 2),
    "gru": lambda: nn.GRU(2, 3, batch_first=True),
    "lstm": lambda: nn.LSTM(2, 3, 2, batch_first=True, proj_size=2),
    "rnn": lambda: nn.RNN(2, 3, batch_first=True, nonlinearity="relu", bias=False),
    "own-lstm": lambda: Headed(nn.LSTM),
}


def assert_replayed(call, model, x):
    assert call.pure(call.split(x)[1]) is not None
    assert call.recorded.stock() is not None
    expected = (twin := copy.deepcopy(model).double())(x.double().clone())
    _, y, H = call(x, None)
    assert_close((y, H), (expected, row_by_row(expected, twin.parameters())), rtol=0, atol=1e-12)


@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_each_stock_layer_is_recorded_and_computed_in_the_dtype_of_p(layer):
    model = nn.Sequential(layer, *mlp(layer))
    assert_replayed(call_of(model), model, torch.randn(4, 3))


@pytest.mark.parametrize("shape", [(3,), (1, 3), (2, 3, 3)], ids=str)
def test_any_leading_dimensions_and_integers(shape):
    model = mlp()
    assert_replayed(call_of(model), model, torch.randint(5, shape))
    with pytest.raises(ValueError, match="takes 3 features"):
        call_of(model)(torch.ones(*shape, 2), None)


def test_a_standardized_stock_module_is_stock():
    x = 5 + 3 * torch.randn(6, 3)
    model = ekf.nn.Standardized(mlp(), x, 7 * x[:, :2])
    assert_replayed(call_of(model), model, x)


@pytest.mark.parametrize(
    "layer", [nn.Softmax(0), nn.LayerNorm((3, 3)), nn.Dropout(), nn.BatchNorm1d(3)], ids=str
)
def test_a_layer_that_may_mix_samples_or_draw_is_not_stock(layer):
    assert stock.recognise(mlp(layer)) is None


def test_a_recording_follows_its_module_and_is_not_taken_for_another(monkeypatch):
    model, x = mlp(nn.LeakyReLU(0.1), nn.Linear(3, 3)), torch.randn(4, 3)
    model[2].requires_grad_(False)
    call = call_of(model)
    for change in (
        lambda: None,
        lambda: setattr(model[1], "negative_slope", 0.5),
        lambda: setattr(model[2].weight, "data", torch.randn(3, 3).T),
        lambda: setattr(model[2], "bias", None),
        lambda: model.insert(1, model[0]),
    ):
        change()
        assert_replayed(call, model, x)
    monkeypatch.setattr(nn.LeakyReLU, "forward", lambda self, x: x - x.mean(0))
    assert call.recorded.stock() is None


def test_a_small_network_takes_ten_operators():
    call = call_of(nn.Sequential(nn.Linear(8, 15), nn.Tanh(), nn.Linear(15, 1)))
    call(x := torch.randn(1, 8), None)
    with Operators() as operators:
        call(x, None)
    assert len(operators.names) <= 10


def test_a_recording_is_shared_and_the_first_call_is_as_any_other(monkeypatch):
    monkeypatch.setattr(recorded, "_recordings", {})
    model, x = mlp(), torch.randn(5, 3)
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        first = call_of(model)(x, None)
    monkeypatch.setattr(program, "record", None)
    assert_close(call_of(copy.deepcopy(model))(x, None)[1:], first[1:], rtol=0, atol=0)


@pytest.mark.parametrize("kind", [nn.Sequential, Doubled])
def test_a_bad_sample_is_nan_and_spoils_no_other(kind):
    call, x = call_of(mlp(kind=kind)), torch.randn(3, 3)
    function = call.pure(call.split(x)[1])
    y, H = function(x)
    x[0, 1] = torch.inf  # tanh would make that finite
    bad_y, bad_H = function(x)
    assert bad_y[0].isnan().all()
    assert_close((bad_y[1:], bad_H[2:]), (y[1:], H[2:]), rtol=0, atol=0)


def _through_a_view(x):
    y = x + 1
    y[0].zero_()
    return (y,)


@pytest.mark.parametrize(
    "function",
    [_through_a_view, lambda x: (x.add_(1),), lambda x: (x * x[0].item(),), torch.rand_like],
)
def test_what_a_replay_would_get_wrong_is_refused(function):
    with pytest.raises(program.UnrecordableError):
        program.record(function, [torch.ones(2)])


def test_a_result_never_shares_memory_with_an_argument_or_a_later_result():
    x = torch.ones(2)
    replay = program.record(lambda x: (x[None] * 1, torch.ones_like(x)), [x])(x.device)
    for result in replay(x):
        result.zero_()
    assert_close((x, replay(x)[1]), (torch.ones(2), torch.ones(2)))


@pytest.mark.parametrize("name", RECURRENT)
def test_a_cell_and_a_window_are_autograds(name):
    model = RECURRENT[name]().double()
    cell, u = cell_of(model), torch.randn(3, 4, 2).double()
    state = torch.randn(4, cell.states).double().requires_grad_()
    y, after = model(u[0, :, None], cell.shape.unflatten(state))
    value = torch.cat([cell.shape.flatten(after), y[:, 0]], 1)
    by_state = row_by_row(value, [state]).view(*value.shape, 4, -1).sum(2)
    by_weight = row_by_row(value, model.parameters()).view(*value.shape, -1)
    last = model(u.transpose(0, 1), cell.shape.unflatten(state))[0][:, -1]
    window = value[:, : cell.states], last, row_by_row(last, model.parameters())
    state = state.detach()
    for result in (cell.cell(state, u[0], False), cell.pure_cell(state, u[0])(state, u[0])):
        assert_close(result, (value, by_state, by_weight), rtol=0, atol=1e-12)
    for result in (cell.window(state, u, False), cell.pure_window(state, u)(state, u)):
        assert_close(result, window, rtol=0, atol=1e-12)
    assert (cell.recorded.stock() is None) == name.startswith("own")


def assert_traceable(model, function, *data):
    traces = [torch.compile(function, fullgraph=True, backend="eager")]
    traces.append(make_fx(function)(*data))
    for trace in traces:
        trace(*data)
    before = function(*data)
    for p in model.parameters():
        p.detach().mul_(0.5)
    assert not torch.equal(function(*data)[-1], before[-1])
    for trace in traces:
        assert_close(trace(*data), function(*data))


@pytest.mark.parametrize("name", ["plain", "keyword-inputs", "aliased", "gru"])
def test_a_static_module_traces_without_a_break_and_reads_its_live_weights(name):
    make, draw = MODELS[name]
    call = call_of(model := make().double())
    batch = call.split(inputs := draw(4))[1]
    assert call.pure(batch) is call.pure(call.split(inputs)[1])
    assert_close(call.pure(batch)(*batch), call(inputs, None)[1:])
    assert_traceable(model, call.pure(batch), *batch)


@pytest.mark.parametrize("name", ["rmlp", "own-lstm"])
def test_a_cell_traces_without_a_break(name):
    cell, u = cell_of(model := RECURRENT[name]()), torch.randn(4, 2)
    state = torch.randn(4, cell.states).double()
    assert cell.pure_cell(state, u) is cell.pure_cell(state, u)
    assert_traceable(model, cell.pure_cell(state, u), state, u)


def test_the_recording_of_a_users_recurrent_layer_follows_what_its_code_reads():
    settings, x = {"gain": 1.0}, torch.randn(4, 2, 2)
    model = Custom(lambda m, x: settings["gain"] * m.net(x)[0], net=Headed(nn.GRU))
    call = call_of(model)
    before = call.pure(call.split(x)[1])(x)[1]
    settings["gain"] = 2.0
    assert_close(call.pure([x])(x)[1], 2 * before)


@pytest.mark.parametrize("name", ["mixes-only-slopes", "dropout", "branches-on-data", "hook"])
def test_a_module_that_fails_the_check_has_no_pure_form(name):
    make, draw = MODELS[name]
    call = call_of(make().double())
    assert call.pure(call.split(draw(4))[1]) is None


def test_a_split_stays_valid_and_its_key_tells_the_other_arguments_apart():
    make, draw = MODELS["several-inputs"]
    source, (x, i, _) = call_of(model := make().double()), draw(4)
    calls = [source.split((x.clone(), i, k)) for k in (0.5, 0.5, 2.0)]
    assert [len({call.key for call, _ in calls[:n]}) for n in (2, 3)] == [1, 2]
    assert_close(calls[0][0](*calls[0][1]), model(x, i, 0.5))
