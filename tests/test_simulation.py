import pytest
import torch
from torch import nn

import torch_ekf as ekf

MODELS = {
    "rmlp": lambda: ekf.nn.RMLP("2-3R-2"),
    "space": lambda: ekf.nn.StateSpace(2, 2, 2, 4),
    "forward": lambda: ekf.nn.FullyForwardRNN(2, 3, 2),
    "affine": lambda: ekf.nn.AffineStateSpace(2, 2, 3),
    "gru": lambda: nn.GRU(2, 2, batch_first=True),
}


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_modules_own_free_run(name, frozen):
    net, u = MODELS[name]().double().requires_grad_(not frozen), torch.randn(40, 2).double()
    simulated = ekf.simulate(net, u.numpy())
    torch.testing.assert_close(simulated, net(u[None])[0][0], atol=1e-12, rtol=0)
    assert net.training
    assert not simulated.requires_grad


@pytest.mark.parametrize("hooked", [False, True])
def test_the_first_targets_set_the_state(hooked):
    net, u = MODELS["space"](), torch.randn(60, 2)
    if hooked:  # a kernel would miss it
        net.register_forward_hook(lambda module, given, out: (out[0] + 1, out[1]))
    y = net(u[None], torch.tensor([[1.0, -1.0]]))[0][0].detach()
    torch.testing.assert_close(ekf.simulate(net, u, y[:20]), y, atol=1e-3, rtol=0)
    assert (ekf.simulate(net, u) - y).abs().max() > 0.01


@pytest.mark.parametrize(
    ("inputs", "first", "message"),
    [
        (torch.zeros(9), None, "shaped .time, 2"),
        (torch.zeros(0, 2), None, "shaped .time, features"),
        (torch.zeros(1, 9, 2), None, "shaped .time, 2"),
        (torch.zeros(9, 3), None, "shaped .time, 2"),
        (torch.full((9, 2), torch.nan), None, "Fill the gaps"),
        (torch.zeros(9, 2), torch.zeros(10, 2), "at most the 9"),
        (torch.zeros(9, 2), torch.zeros(5, 1), "shape"),
    ],
)
def test_bad_input_is_named(inputs, first, message):
    with pytest.raises(ValueError, match=message):
        ekf.simulate(MODELS["space"](), inputs, first)
