import pytest
import torch
from torch import nn

import torch_ekf as ekf


def test_it_finds_the_states_of_a_batch_despite_gaps():
    net, u = ekf.nn.StateSpace(1, 2, 2, 4).double(), torch.randn(3, 40, 1).double()
    true = torch.randn(3, 2).double()
    y = net(u, true)[0].detach()
    y[:, 1] = torch.nan
    torch.testing.assert_close(ekf.estimate_state(net, u, y), true, atol=1e-5, rtol=0)


def test_on_a_linear_plant_it_is_the_regularised_least_squares_state():
    net = ekf.nn.StateSpace(1, 2, 1, 1).double()
    net.output.weight.data[:, -1] = 0
    u, y = torch.randn(1, 30, 1).double(), torch.randn(30, 1).double()
    state = ekf.estimate_state(net, u[0], y, p0=0.5)
    with torch.no_grad():
        free = net(u)[0][0]
        H = torch.cat([net(u, unit[None])[0][0] - free for unit in torch.eye(2).double()], 1)
        r = (y - net(u, state)[0][0]).square().mean()
    expected = torch.linalg.solve(H.T @ H + r / 0.5 * torch.eye(2), H.T @ (y - free))
    torch.testing.assert_close(state, expected.T, atol=1e-3, rtol=0)


def test_the_state_comes_in_the_models_own_form():
    lstm, u = nn.LSTM(1, 2, batch_first=True), torch.randn(1, 20, 1)
    y = lstm(u, (torch.full((1, 1, 2), 0.5), torch.full((1, 1, 2), -0.5)))[0].detach()
    with torch.inference_mode():
        h, c = ekf.estimate_state(lstm, u[0].numpy(), y[0].numpy())
    assert h.shape == c.shape == (1, 1, 2)
    assert (lstm(u, (h, c))[0] - y).norm() < 0.02 * (lstm(u)[0] - y).norm()
    assert all(p.grad is None for p in lstm.parameters())


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (torch.zeros(5, 1), torch.zeros(4, 1), "must both be"),
        (torch.zeros(5, 1), torch.zeros(5, 2), "Reshape the targets"),
        (torch.full((5, 1), torch.nan), torch.zeros(5, 1), "Fill the gaps"),
    ],
)
def test_bad_records(u, y, message):
    with pytest.raises(ValueError, match=message):
        ekf.estimate_state(ekf.nn.RMLP("1-2R-1"), u, y)
