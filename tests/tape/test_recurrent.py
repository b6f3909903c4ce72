"""A recurrent model's step, window and free run are autograd's."""

import gc
import weakref

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness.modules import Custom
from tests.tape.autograd import assert_recurrent, recurrent_tape_of
from torch_ekf.cpu.tape import TapedModel
from torch_ekf.cpu.tape.records import TapedRecord
from torch_ekf.jacobian import graph


class Stepped(nn.Module):
    """Runs `step(self, u, state) -> (y, state)` along time, from `start(self, streams)`."""

    def __init__(self, step, start, **parts):
        super().__init__()
        self.step, self.start = step, start
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x, state=None):
        state, outputs = self.start(self, len(x)) if state is None else state, []
        for u in x.unbind(1):
            y, state = self.step(self, u, state)
            outputs.append(y)
        return torch.stack(outputs, 1), state


def _runge_kutta(m, u, x, h=0.1):
    def slope(x):
        force = u[:, 0] - (m.log_k.exp() * x).sum(1) + m.extra(x).tanh()[:, 0]
        return torch.stack([x[:, 1], force], 1)

    a = slope(x)
    b = slope(x + h / 2 * a)
    c = slope(x + h / 2 * b)
    return x[:, :1], x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))


def oscillator():
    return Stepped(
        _runge_kutta,
        lambda m, n: m.log_k.new_full((n, 2), 0.3),
        log_k=nn.Parameter(torch.randn(2)),
        extra=nn.Linear(2, 1),
    )


def _cell(kind):
    def step(m, u, state):
        state = m.cell(u, state)
        return state[0] if kind is nn.LSTMCell else state, state

    return lambda: Stepped(step, lambda m, n: None, cell=kind(2, 2))


MODELS = {
    "rmlp": lambda: ekf.nn.RMLP("2-3R-2R-2"),
    "stateless": lambda: ekf.nn.RMLP("2-3-1"),
    "space": lambda: ekf.nn.StateSpace(2, 2, 1, 4),
    "forward": lambda: ekf.nn.FullyForwardRNN(2, 3, 2),
    "affine": lambda: ekf.nn.AffineStateSpace(2, 2, 3),
    "relu-rnn": lambda: nn.RNN(2, 2, 2, "relu", batch_first=True),
    "gru": lambda: nn.GRU(2, 2, 2, batch_first=True, dropout=0.5).eval(),
    "lstm": lambda: nn.LSTM(2, 2, 2, batch_first=True, proj_size=1),
    "rnn-cell": _cell(nn.RNNCell),
    "gru-cell": _cell(nn.GRUCell),
    "lstm-cell": _cell(nn.LSTMCell),
    "runge-kutta": oscillator,
    "standardized": lambda: ekf.nn.Standardized(
        nn.GRU(2, 2, batch_first=True), 5 + torch.randn(9, 2), 3 * torch.randn(9, 2)
    ),
    "learned-start": lambda: Stepped(
        lambda m, u, h: (h, m.cell(u, h)),
        lambda m, n: m.first.tanh().expand(n, 2),
        cell=nn.GRUCell(2, 2),
        first=nn.Parameter(torch.randn(2)),
    ),
    "delay-line": lambda: Stepped(
        lambda m, u, past: (m.taps(past["u"]), {"u": torch.cat([u, past["u"][:, :2]], 1)}),
        lambda m, n: {"u": m.taps.weight.new_zeros(n, 4)},
        taps=nn.Linear(4, 1),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_from_a_given_state_and_from_its_own(name):
    model, u = MODELS[name]().double(), torch.randn(3, 3, 2).double()
    taped = recurrent_tape_of(model, u[0, 0])
    assert_recurrent(taped, model, u, torch.randn(3, taped.states).double())
    assert_recurrent(taped, model, u[:1], None)


def test_a_float32_lstm_is_computed_in_float64():
    model, u = nn.LSTM(2, 2, batch_first=True), torch.randn(3, 2, 2)
    taped = recurrent_tape_of(model, u[0, 0])
    twin = nn.LSTM(2, 2, batch_first=True).double()
    twin.load_state_dict(model.state_dict())
    assert_recurrent(taped, twin, u.double(), None)


@pytest.mark.parametrize("streams", [8, 9, 13, 18])
def test_a_stream_gets_the_same_whatever_runs_beside_it(streams):
    taped = recurrent_tape_of(MODELS["rmlp"](), torch.zeros(2))
    state, u = torch.randn(streams, 5).double().numpy(), torch.randn(3, streams, 2).double().numpy()
    u[0, 1, 0], state[2] = np.inf, np.nan
    for run in (
        lambda i: taped.linearize(state[i], u[0, i]),
        lambda i: taped.window(state[i], u[:, i]),
    ):
        alone = zip(*(run([i]) for i in range(streams)), strict=True)
        for together, parts in zip(run(slice(None)), alone, strict=True):
            np.testing.assert_allclose(together, np.concatenate(parts), atol=1e-13)
    assert np.isnan(taped.evaluate(state, u[0])[:, -1]).nonzero()[0].tolist() == [1, 2]


def test_a_wrong_shape_never_reaches_a_kernel():
    taped = recurrent_tape_of(MODELS["space"](), torch.zeros(2))
    with pytest.raises(ValueError, match="2 states and 2 inputs"):
        taped.linearize(np.zeros((3, 2)), np.zeros((4, 2)))


def test_the_slope_of_a_free_run_is_exact():
    model, u, x = oscillator().double(), torch.randn(9, 2).double(), torch.randn(2).double()
    leaf = x.clone().requires_grad_()
    expected = graph.jacobian(model(u[None], leaf[None])[0], [leaf], x)
    torch.testing.assert_close(TapedRecord.of(model, u).slope(x, 9), expected, atol=1e-13, rtol=0)


def test_simulate_traces_a_model_once_until_it_changes_and_lets_it_go(monkeypatch):
    model, u, traced, trace = MODELS["gru-cell"](), torch.randn(20, 2), [], TapedModel.recurrent
    monkeypatch.setattr(TapedModel, "recurrent", lambda *a, **k: traced.append(1) or trace(*a, **k))
    for change in (model.train, model.cell.reset_parameters, model.double):
        change()
        own = model(u[None].to(model.cell.bias_hh))[0][0]
        torch.testing.assert_close(ekf.simulate(model, u), own)
    assert len(traced) == 2
    alive = weakref.ref(model.cell)
    del model, change, own
    gc.collect()
    assert alive() is None


def test_a_model_made_in_inference_mode_finds_its_state():
    with torch.inference_mode():
        model, u = MODELS["space"](), torch.randn(30, 2)
        y = model(u[None], torch.ones(1, 2))[0][0]
        torch.testing.assert_close(ekf.simulate(model, u, y[:20]), y, atol=1e-3, rtol=0)


def _counts_time(m, x, state=None):
    y, state = m.net(x, state)
    return y + 0.1 * torch.arange(x.shape[1])[:, None], state


def _detaches(m, x, state=None):
    y, state = m.net(x, state)
    return y, state.detach()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("run", [_counts_time, _detaches])
def test_a_model_that_differs_when_stepped_is_simulated_by_itself(run):
    model, u = Custom(run, net=MODELS["space"]()).double(), torch.randn(30, 2).double()
    torch.testing.assert_close(ekf.simulate(model, u), model(u[None])[0][0])
    y = model(u[None], torch.tensor([[1.0, -1.0]]).double())[0][0].detach()
    torch.testing.assert_close(ekf.simulate(model, u, y[:20]), y, atol=1e-4, rtol=0)


def test_a_model_that_cannot_be_stepped_is_not_trained():
    with pytest.raises(ValueError, match="in pieces"):
        recurrent_tape_of(Custom(_counts_time, net=MODELS["space"]()), torch.zeros(2))
