"""The recurrent modules, against loops written straight from their equations."""

import numpy as np
import pytest
import torch
from torch.func import functional_call, jacrev, vmap

from torch_ekf.nn import RMLP, AffineStateSpace, FullyForwardRNN, StateSpace


def rmlp_step(net, w, x, state):
    final, last = [], len(net.layers) - 1
    for i in range(last + 1):
        weight = w[f"layers.{i}.weight"]
        own, state = np.split(state, [weight.shape[1] - len(x)])
        x = weight @ np.concatenate([x, own]) + w[f"layers.{i}.bias"]
        x = x if i == last else np.tanh(x)
        if len(own):
            final.extend(x)
    return x, np.array(final)


def state_space_step(net, w, u, state):
    z = np.concatenate([state, u])
    L, V = np.split(w["output.weight"], [len(z)], axis=1)
    both = L @ z + V @ np.tanh(w["hidden.weight"] @ z + w["hidden.bias"]) + w["output.bias"]
    return both[len(state) :], both[: len(state)]


def fully_forward_step(net, w, x, state):
    nodes = np.concatenate([x, state])
    for i in range(len(state)):
        row = np.roll(w[f"hidden.{i}.weight"][0], len(x) + i)  # stored from its own feedback on
        nodes[len(x) + i] = np.tanh(row @ nodes + w[f"hidden.{i}.bias"][0])
    return w["output.weight"] @ nodes + w["output.bias"], nodes[len(x) :]


def affine_step(net, w, u, state):
    x, u = np.split(u, [len(state)]) if net.series_parallel else (state, u)
    V1, V2 = np.split(w["output.weight"], [len(w["drift.weight"])], axis=1)
    phi = np.diag(1 / (1 + np.exp(-w["gain.weight"] @ x)))
    state = -0.3 * state + V1 @ np.tanh(w["drift.weight"] @ x) + V2 @ phi @ u
    return state, state


CASES = {
    "rmlp": (lambda: RMLP("2-4R-3-5R-2"), rmlp_step),
    "rmlp-recurrent-output": (lambda: RMLP("2-3-2R"), rmlp_step),
    "rmlp-static": (lambda: RMLP("2-3-1"), rmlp_step),
    "state-space": (lambda: StateSpace(2, 3, 2, 5), state_space_step),
    "fully-forward": (lambda: FullyForwardRNN(3, 5, 2), fully_forward_step),
    "fully-forward-one-node": (lambda: FullyForwardRNN(2, 1, 1), fully_forward_step),
    "affine": (lambda: AffineStateSpace(2, 3, 4, pole=-0.3), affine_step),
    "affine-series-parallel": (
        lambda: AffineStateSpace(2, 3, 4, pole=-0.3, series_parallel=True),
        affine_step,
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture
def net(case):
    return case[0]().double()


@pytest.fixture
def x(net):
    return torch.randn(3, 7, net.inputs, dtype=torch.float64)


@pytest.mark.parametrize("from_rest", [True, False])
def test_matches_a_naive_loop(case, net, x, from_rest):
    start = torch.randn(len(x), net.states, dtype=torch.float64) * (not from_rest)
    with torch.no_grad():
        y, final = net(x) if from_rest else net(x, start)
    assert y.shape == (*x.shape[:2], net.outputs)
    assert final.shape == start.shape
    weights = {name: value.numpy() for name, value in net.state_dict().items()}
    for stream, state in enumerate(start.numpy()):
        for t, now in enumerate(x[stream].numpy()):
            expected, state = case[1](net, weights, now, state)
            np.testing.assert_allclose(y[stream, t], expected, atol=1e-12)
        np.testing.assert_allclose(final[stream], state, atol=1e-12)


def test_a_split_sequence_equals_the_whole(net, x):
    first, state = net(x[:, :1])
    second, state = net(x[:, 1:], state)
    torch.testing.assert_close((torch.cat([first, second], 1), state), net(x))


def test_every_weight_moves_the_output(net, x):
    # A dead weight would cost a row and a column of P, and its variance would only grow.
    net(x)[0].square().sum().backward()
    assert all(weight.grad.ne(0).all() for weight in net.parameters())


@pytest.mark.filterwarnings("error")
def test_jacobians_can_be_taken_under_vmap(net, x):
    def run(weights, record):
        return functional_call(net, weights, record[None])[0]

    weights = dict(net.named_parameters())
    batched = vmap(jacrev(run), in_dims=(None, 0))(weights, x)
    for name, jacobian in jacrev(run)(weights, x[1]).items():
        torch.testing.assert_close(batched[name][1], jacobian)


def test_bad_sequences_are_refused(net, x):
    for bad in x[0], x[:, :0], x[..., 1:], x[None]:
        with pytest.raises(ValueError, match=rf"\(batch, time, {net.inputs}\)"):
            net(bad)


def test_bad_states_are_refused(net, x):
    for shape in (1, net.states), (3, net.states + 1), (1, 3, net.states):
        with pytest.raises(ValueError, match="Expected a state shaped"):
            net(x, x.new_zeros(shape))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: StateSpace(1, 0, 1, 4), "states must be"),
        (lambda: FullyForwardRNN(1, 2.5, 1), "hidden must be"),
        (lambda: AffineStateSpace(True, 2, 1), "inputs must be"),
        (lambda: AffineStateSpace(1, 2, 1, pole=1.0), "pole must be"),
        (lambda: AffineStateSpace(1, 2, 1, pole=float("nan")), "pole must be"),
        (lambda: RMLP("5"), "Cannot read"),
        (lambda: RMLP("1R-3-1"), "Cannot read"),
        (lambda: RMLP("1-0R-1"), "Cannot read"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_series_parallel_equals_a_free_run_when_fed_its_own_states():
    free, fed = AffineStateSpace(2, 3, 4), AffineStateSpace(2, 3, 4, series_parallel=True)
    fed.load_state_dict(free.state_dict())
    u = torch.randn(2, 9, 2)
    y, _ = free(u)
    before = torch.cat([torch.zeros(2, 1, 3), y[:, :-1]], 1)
    torch.testing.assert_close(fed(torch.cat([before, u], 2))[0], y)


def test_a_slow_state_space_takes_a_share_of_each_step_of_the_usual_one():
    def change(slow):
        torch.manual_seed(0)
        net, state = StateSpace(1, 8, 1, 4, slow=slow), torch.randn(5, 8)
        y, after = net(torch.ones(5, 1, 1), state)
        return y, after - state

    (y, usual), (same_y, slow) = change(False), change(True)
    shares = torch.tensor([0.1, 0.15, 0.225, 0.3375, 0.50625, 0.759375, 1, 1])
    torch.testing.assert_close(slow, shares * usual)
    assert torch.equal(same_y, y)
