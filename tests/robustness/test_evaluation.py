"""`predict`, `estimate_state` and `simulate` evaluate a model, and hold it to its contract."""

import copy

import pytest
import torch
from torch import nn

import torch_ekf as ekf


class Headed(nn.Module):
    def __init__(self, before=None, detach=False):
        super().__init__()
        self.before, self.detach = before or nn.Identity(), detach
        self.gru = nn.GRU(1, 2, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear(2, 1))

    def forward(self, x, state=None):
        hidden, state = self.gru(self.before(x.mT).mT, state)
        return self.head(hidden), state.detach() if self.detach else state


def assert_untouched(model, before):
    torch.testing.assert_close(model.state_dict(), before.state_dict(), atol=0, rtol=0)
    assert all(module.training for module in model.modules())
    assert torch.backends.cudnn.enabled


def test_predict_neither_draws_nor_moves_running_statistics():
    model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, 1))
    before, x = copy.deepcopy(model), 5 + torch.randn(20, 2)
    torch.testing.assert_close(ekf.GEKF(model).predict(x)[0], before.eval()(x))
    assert_untouched(model, before)


def test_a_recurrent_model_is_evaluated_too():
    model, u = Headed(nn.BatchNorm1d(1)), torch.randn(2, 30, 1)
    before = copy.deepcopy(model).eval()
    torch.testing.assert_close(ekf.MultistreamEKF(model).predict(u)[0], before(u)[0])
    y = before(u, torch.full((1, 2, 2), 0.7))[0]
    torch.testing.assert_close(before(u, ekf.estimate_state(model, u, y))[0], y, atol=1e-3, rtol=0)
    assert_untouched(model, before)


def test_memory_outside_the_state_is_refused():
    model = Headed(nn.Sequential(nn.ConstantPad1d((2, 0), 0.0), nn.Conv1d(1, 1, 3)))
    before, u = copy.deepcopy(model), torch.randn(2, 10, 1)
    with pytest.raises(ValueError, match="Headed.*in pieces"):
        ekf.MultistreamEKF(model).update(u, u)
    assert_untouched(model, before)


def test_a_detached_state_gets_a_warning():
    u = torch.randn(2, 5, 1)
    with pytest.warns(RuntimeWarning, match="detach"):
        ekf.MultistreamEKF(Headed(detach=True)).update(u, u)


@pytest.mark.parametrize(
    ("model", "message"), [(nn.Linear(1, 1), "no state"), (nn.GRU(1, 1), "batch_first")]
)
def test_simulate_refuses_what_is_not_a_batch_first_recurrent_model(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ekf.simulate(model, torch.randn(20, 1))


@pytest.mark.parametrize("make", [lambda: ekf.nn.StateSpace(1, 2, 1, 3), Headed])
def test_plain_series_are_one_feature(make):
    model, u, y = make(), torch.randn(30), torch.randn(10)
    expected = ekf.simulate(model, u[:, None], y[:, None])
    torch.testing.assert_close(ekf.simulate(model, u.numpy(), y.numpy()), expected)


def test_a_known_network_takes_integers_as_numbers():
    net, u, y = ekf.nn.RMLP("1-2R-1"), torch.randint(-1, 2, (20, 1)), torch.randn(20, 1)
    torch.testing.assert_close(ekf.estimate_state(net, u, y), ekf.estimate_state(net, u.float(), y))
