"""`MultistreamEKF` against naive RTRL, BPTT and a joint filter over weights and states."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters, laws, networks, recurrent
from tests.oracles.harness import assert_agree, assert_close, backends, update, weights

NOISE = {"p0": 0.05, "r": 0.4, "q": 1e-4}


class Headed(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.body, self.head = getattr(nn, kind)(2, 2, batch_first=True), nn.Linear(2, 2)

    def forward(self, x, state=None):
        h, state = self.body(x, state)
        return self.head(h), state


# Each has two inputs and two outputs: the module, its oracle and the width of its state.
MODELS = {
    "rmlp": (lambda: ekf.nn.RMLP("2-3R-2"), networks.rmlp((3, True), (2, False)), 3),
    "deep": (lambda: ekf.nn.RMLP("2-2R-2-2R"), networks.rmlp((2, True), (2, False), (2, True)), 4),
    "space": (lambda: ekf.nn.StateSpace(2, 2, 2, 2), networks.state_space(2, 2), 2),
    "forward": (lambda: ekf.nn.FullyForwardRNN(2, 3, 2), networks.fully_forward(2), 3),
    "affine": (lambda: ekf.nn.AffineStateSpace(2, 2, 3, pole=0.3), networks.affine(3, 0.3), 2),
    "RNN": (lambda: Headed("RNN"), networks.gated("RNN", 2, 2), 2),
    "GRU": (lambda: Headed("GRU"), networks.gated("GRU", 2, 2), 2),
    "LSTM": (lambda: Headed("LSTM"), networks.gated("LSTM", 2, 2), 4),
}
WITH_KERNELS = ("rmlp", "deep", "space", "forward")
every_model = pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "torch") for name in MODELS] + [(name, "numba") for name in WITH_KERNELS],
)


def record(streams=2, steps=10):
    rng = np.random.default_rng(2)
    u = rng.normal(size=(streams, steps, 2))
    return u, 0.7 * np.tanh(u + np.roll(u, 1, 1)[..., ::-1]) + 0.05 * rng.normal(size=u.shape)


def make(name, backend, **options):
    module, cell, states = MODELS[name]
    model = module().double()
    options = {"priming": 2, "estimate_state": False, **NOISE, **options}
    return model, ekf.MultistreamEKF(model, backend=backend, **options), cell, states


@every_model
@pytest.mark.parametrize(("correct_state", "priming"), [(True, 3), (False, 0)])
def test_rtrl(correct_state, priming, name, backend):
    model, opt, cell, states = make(name, backend, correct_state=correct_state, priming=priming)
    oracle, (u, y) = filters.Kalman(weights(model), **NOISE), record()
    for part in (slice(6), slice(4, None)):  # each call starts from a zero state
        loss = update(opt, u[:, part], y[:, part])
        errors = recurrent.rtrl(
            oracle, cell, states, u[:, part], y[:, part], priming, correct_state
        )
        assert_close(loss, np.mean(errors**2))
    assert_agree(model, opt, oracle)
    assert (opt.backend, opt.stats.steps) == (backend, 12 - 2 * priming)


@every_model
@pytest.mark.parametrize(("depth", "priming"), [(1, 0), (3, 1), (3, 5)])
def test_bptt(depth, priming, name, backend):
    model, opt, cell, states = make(name, backend, derivatives="bptt", depth=depth, priming=priming)
    oracle, (u, y) = filters.Kalman(weights(model), **NOISE), record(steps=8)
    update(opt, u, y)
    recurrent.bptt(oracle, cell, states, u, y, priming, depth)
    assert_agree(model, opt, oracle)
    assert opt.backend == backend


@every_model
@pytest.mark.parametrize(("priming", "q"), [(0, 0.0), (3, 1e-3)])
def test_estimating_the_state_equals_one_joint_filter(priming, q, name, backend):
    model, opt, cell, states = make(name, backend, estimate_state=True, priming=priming, q=q)
    u, y = record(steps=8)
    weight = np.random.default_rng(0).uniform(0.5, 2, y.shape)
    w, P = recurrent.joint(
        cell, weights(model), states, u, y, priming, NOISE["p0"], NOISE["r"], q, weight
    )
    update(opt, u, y, weight)
    assert_close(weights(model), w)
    assert_close(opt.covariance(), P)


@backends
@pytest.mark.parametrize("horizon", [None, 1000])
def test_the_state_filter_fades_with_its_age_and_the_run(horizon, backend):
    model, opt, cell, states = make("space", backend, estimate_state=True)
    model.output.weight.data[:2, :2] = 1.3 * torch.eye(2)  # unstable, so the ceiling binds
    u, y = record(steps=30)
    w, P = recurrent.joint(cell, weights(model), states, u, y, 2, **NOISE, horizon=horizon)
    opt.set_horizon(horizon)
    update(opt, u, y)
    assert_close(weights(model), w)
    assert_close(opt.covariance(), P)


@backends
def test_lr_divides_r_in_the_state_filter_too(backend):
    model, opt, cell, states = make("space", backend, estimate_state=True, lr=0.5)
    u, y = record()
    w, _ = recurrent.joint(cell, weights(model), states, u, y, 2, **{**NOISE, "r": 2 * NOISE["r"]})
    update(opt, u, y)
    assert_close(weights(model), w)


@pytest.mark.parametrize(
    ("name", "backend"), [("deep", "torch"), ("deep", "numba"), ("LSTM", "torch")]
)
@pytest.mark.parametrize(
    "options", [{}, {"estimate_state": True}, {"derivatives": "bptt", "depth": 3}], ids=str
)
def test_going_on_equals_one_long_call(options, name, backend):
    u, y = record()
    results = []
    for parts in ([slice(None)], [slice(1), slice(1, 4), slice(4, 5), slice(5, None)]):
        torch.manual_seed(0)
        model, opt, _, _ = make(name, backend, **options)
        for part in parts:
            update(opt, u[:, part], y[:, part], reset=False)
        assert opt.stats.steps == 8
        results.append(np.vstack([weights(model), opt.covariance()]))
    assert_close(*results, 1e-12)


_NODES = networks.mlp_blocks("node", 5, 3)  # a recurrent node reads two inputs and three states
_NODES = np.r_[_NODES, 10 + networks.mlp_blocks("node", 3, 2)]


@backends
@pytest.mark.parametrize(
    ("options", "kind", "own"),
    [
        ({"decoupling": "node"}, filters.Kalman, {"blocks": _NODES}),
        ({"decoupling": "node", "form": "sequential"}, filters.Sequential, {"blocks": _NODES}),
        ({"form": "square_root"}, filters.Kalman, {}),
        ({"rank": 4}, filters.LowRank, {"rank": 4}),
        ({"noise_bound": 0.35}, filters.Kalman, {"noise_bound": 0.35}),
        ({"weight_limit": 0.8}, filters.Kalman, {"weight_limit": 0.8}),
        ({"forgetting": 0.95, "lr": 2.0}, filters.Kalman, {"forgetting": 0.95, "lr": 2.0}),
    ],
)
def test_streams_combine_with_the_other_pieces(options, kind, own, backend):
    model, opt, cell, states = make("rmlp", backend, **options)
    oracle, (u, y) = kind(weights(model), **NOISE, **own), record()
    update(opt, u, y)
    recurrent.rtrl(oracle, cell, states, u, y, 2)
    assert_agree(model, opt, oracle)
    assert (opt.stats.gated_rows > 0) == ("noise_bound" in options)


@backends
def test_nodes_with_a_dead_zone_lyapunov_r_and_missing_targets(backend):
    options = {"p0": 1e-3, "q": 1e-5, "noise_bound": 0.2}
    model, opt, cell, states = make(
        "rmlp", backend, decoupling="node", r=ekf.LyapunovR(0.01), **options
    )
    oracle = filters.Kalman(weights(model), r=laws.lyapunov(0.01), blocks=_NODES, **options)
    u, y = record(streams=3, steps=12)
    y[0, 5, 1], y[1, 7, 0], y[:, 9] = 20, np.nan, np.nan
    weight = np.where(np.isnan(y), 0, np.random.default_rng(0).uniform(0.5, 2, y.shape))
    update(opt, u, y, weight)
    recurrent.rtrl(oracle, cell, states, u, y, 2, weight=weight)
    assert_agree(model, opt, oracle)
    assert oracle.r.fired
    assert opt.stats.gated_rows


@every_model
def test_predict_differentiates_the_whole_free_run(name, backend):
    model, opt, cell, states = make(name, backend)
    u, y = record(steps=5)
    update(opt, u, y)

    def run(w):
        return recurrent.simulate(cell, w, np.zeros((2, states)), u)[1]

    mean, variance = opt.predict(torch.tensor(u))
    H = networks.derivative(run, weights(model))
    assert_close(mean, run(weights(model)))
    assert_close(variance.flatten(), np.diag(H @ opt.covariance().numpy() @ H.T) + NOISE["r"])


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("decoupling", ["node", "layer"])
def test_a_gru_node_is_its_row_of_both_matrices_and_both_biases(decoupling, named):
    model = Headed("GRU").double()
    opt = ekf.DEKF(model if named else model.parameters(), decoupling, **NOISE)
    rows, gates = np.repeat(np.arange(6), 2), np.arange(6)
    nodes = np.r_[rows, rows, gates, gates, 6, 6, 7, 7, 6, 7]
    blocks = nodes if decoupling == "node" else nodes >= 6
    oracle, (u, y) = filters.Kalman(weights(model), blocks=blocks, **NOISE), record(steps=3)

    def run(w):
        return recurrent.simulate(MODELS["GRU"][1], w, np.zeros((2, 2)), u)[1].reshape(-1, 2)

    for _ in range(2):
        opt.observe(model(torch.tensor(u))[0], torch.tensor(y))
        opt.step()
        oracle.step(y.reshape(-1, 2) - run(oracle.w), networks.derivative(run, oracle.w))
    assert_agree(model, opt, oracle)
