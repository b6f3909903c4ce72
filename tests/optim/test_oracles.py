"""The static filters against filterpy, ridge regression and the naive filters."""

import copy

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters, networks
from tests.oracles.forms import every_form, pair
from tests.oracles.harness import (
    NOISE,
    WIDTHS,
    assert_agree,
    assert_close,
    backends,
    batches,
    follow,
    linearize,
    mlp,
    oracle_step,
    update,
    weights,
)

DECOUPLINGS = ["group", "layer", "node", "weight", 7]


@backends
@pytest.mark.parametrize("form", ["covariance", "square_root", "sequential"])
def test_gekf_is_filterpys_kalman_filter(form, backend):
    model = mlp()
    opt = ekf.GEKF(model, form=form, backend=backend, **NOISE)
    kf = KalmanFilter(dim_x=26, dim_z=4)
    kf.x, kf.P, kf.Q = weights(model), NOISE["p0"] * np.eye(26), NOISE["q"] * np.eye(26)
    for x, y in batches(15, 2):
        prediction, H = linearize(kf.x, x)
        kf.update((y - prediction).ravel() + H @ kf.x, NOISE["r"], H)
        kf.predict()
        assert_close(update(opt, x, y), np.mean((y - prediction) ** 2))
    assert opt.backend == backend
    assert_close(weights(model), kf.x)
    assert_close(opt.covariance(), kf.P)


@backends
@pytest.mark.parametrize("size", [1, 8, 80])
@pytest.mark.parametrize(
    "options", [{}, {"form": "square_root"}, {"form": "sequential"}, {"rank": 5}], ids=str
)
def test_a_linear_node_reaches_ridge_regression(options, size, backend):
    model, ((x, y),) = mlp(4, 1), batches(1, 80, (4, 1))
    w, P = filters.ridge(np.c_[x, np.ones(80)], y[:, 0], weights(model), p0=3.0, r=0.2)
    opt = ekf.KalmanOptimizer(model, p0=3.0, r=0.2, q=0.0, backend=backend, **options)
    for start in range(0, 80, size):
        update(opt, x[start : start + size], y[start : start + size])
    assert_close(weights(model), w)
    assert_close(opt.covariance(), P)


@backends
@every_form
@pytest.mark.parametrize(
    "options",
    [{"q": 0.0}, {"lr": 0.25}, {"forgetting": 0.9}, {"weight_limit": 0.9}, {"noise_bound": 0.3}],
    ids=str,
)
def test_every_form_with_every_option(options, form, backend):
    follow(*pair(form, backend, **options), batches(8, [1, 3, 2]))


@backends
@every_form
def test_row_weights_scale_and_mask(form, backend):
    rng, data = np.random.default_rng(0), []
    for x, y in batches(6, 3):
        weight = rng.choice([0.0, 0.2, 1.0, 5.0], y.shape)
        data.append((x, np.where(weight > 0, y, np.nan), weight))
    model, opt, oracle = pair(form, backend)
    follow(model, opt, oracle, data)
    assert opt.stats.skipped == 0


@backends
@pytest.mark.parametrize("decoupling", DECOUPLINGS)
@pytest.mark.parametrize("form", ["covariance", "square_root", "sequential"])
def test_dekf_under_every_decoupling(form, decoupling, backend):
    model = mlp()
    groups = [{"params": model[i].parameters()} for i in (0, 2)]
    opt = ekf.DEKF(groups, decoupling, model=model, form=form, backend=backend, **NOISE)
    blocks = networks.mlp_blocks("layer" if decoupling == "group" else decoupling, *WIDTHS)
    kind = filters.Sequential if form == "sequential" else filters.Kalman
    follow(model, opt, kind(weights(model), blocks=blocks, **NOISE), batches(6, [1, 3]))
    assert opt.backend == backend


@backends
@pytest.mark.parametrize("decoupling", DECOUPLINGS)
@pytest.mark.parametrize("given", ["parameters", "named_parameters"])
def test_observe_and_step_need_no_module(given, decoupling, backend):
    model = mlp()
    opt = ekf.DEKF(getattr(model, given)(), decoupling, backend=backend, **NOISE)
    blocks = networks.mlp_blocks(decoupling, *WIDTHS)
    oracle = filters.Kalman(weights(model), blocks=blocks, **NOISE)
    for x, y in batches(4, 3):
        for rows in (slice(1), slice(1, None)):  # several observations stack
            opt.observe(model(torch.tensor(x[rows])), torch.tensor(y[rows])).backward()
        opt.step()
        oracle_step(oracle, x, y)
    assert_agree(model, opt, oracle)


@backends
@pytest.mark.parametrize("decoupling", ["group", 26, 1000])
def test_one_block_dekf_is_gekf(decoupling, backend):
    model = mlp()
    twin = copy.deepcopy(model)
    dekf = ekf.DEKF(model, decoupling, backend=backend, **NOISE)
    gekf = ekf.GEKF(twin, backend=backend, **NOISE)
    for batch in batches(10, 2):
        assert_close(update(dekf, *batch), update(gekf, *batch))
    assert_close(weights(model), weights(twin))
    assert_close(dekf.covariance(), gekf.covariance())


@backends
@pytest.mark.parametrize(
    ("options", "kind", "own"),
    [
        ({}, filters.Kalman, {}),
        ({"form": "square_root"}, filters.Kalman, {}),
        ({"decoupling": 7}, filters.Kalman, {"blocks": np.arange(26) // 7}),
        ({"decoupling": 7, "form": "square_root"}, filters.Kalman, {"blocks": np.arange(26) // 7}),
        ({"rank": 4}, filters.LowRank, {"rank": 4}),
    ],
)
def test_p0_and_q_by_group(options, kind, own, backend):
    model = mlp()
    groups = [
        {"params": model[0].parameters(), "p0": 2.0, "q": 0.0},
        {"params": model[2].parameters(), "q": ekf.DecayingQ(0.01)},
    ]
    opt = ekf.KalmanOptimizer(groups, model=model, backend=backend, **NOISE, **options)
    first = np.arange(26) < 16

    def q(seen):
        return np.where(first, 0, 0.01 / (seen.k + 1))

    oracle = kind(weights(model), np.where(first, 2, NOISE["p0"]), NOISE["r"], q, **own)
    follow(model, opt, oracle, batches(6, 2))


@backends
def test_scaling_p0_r_and_q_together_changes_nothing(backend):
    model = mlp()
    scaled = {name: 1000 * value for name, value in NOISE.items()}
    opt, oracle = (
        ekf.GEKF(model, backend=backend, **scaled),
        filters.Kalman(weights(model), **NOISE),
    )
    for batch in batches(10, 2):
        update(opt, *batch)
        oracle_step(oracle, *batch)
    assert_close(weights(model), oracle.w)
    assert_close(opt.covariance() / 1000, oracle.P)


@backends
def test_an_lr_scheduler_divides_r(backend):
    model, opt, oracle = pair("dense", backend)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.7)
    for batch in batches(5, 2):
        follow(model, opt, oracle, [batch])
        scheduler.step()
        oracle.lr *= 0.7


@backends
def test_a_frozen_layer_is_left_out(backend):
    model = mlp()
    model[0].requires_grad_(False)
    start, opt = weights(model), ekf.GEKF(model, backend=backend, **NOISE)
    oracle = filters.Kalman(start[16:], **NOISE)
    for x, y in batches(5, 2):
        update(opt, x, y)
        prediction, H = linearize(np.r_[start[:16], oracle.w], x)
        oracle.step(y - prediction, H[:, 16:])
    assert_close(weights(model), np.r_[start[:16], oracle.w])
    assert_close(opt.covariance(), oracle.P)


@backends
@pytest.mark.parametrize("decoupling", ["global", "node"])
def test_dead_zone_gates_each_output_and_decays_q(decoupling, backend):
    model = mlp()
    opt = ekf.DeadZoneEKF(model, 0.3, decoupling=decoupling, backend=backend, **NOISE)
    oracle = filters.Kalman(
        weights(model),
        **{**NOISE, "q": lambda seen: NOISE["q"] / (seen.k + 1)},
        blocks=networks.mlp_blocks(decoupling, *WIDTHS),
        noise_bound=0.3,
    )
    follow(model, opt, oracle, batches(30, 1))
    assert 0 < 2 * opt.stats.gated < opt.stats.gated_rows < 60  # whole steps, and single outputs


@backends
@every_form
def test_nothing_changes_inside_the_dead_zone(form, backend):
    model, opt, oracle = pair(form, backend, noise_bound=0.1, forgetting=0.9)
    follow(model, opt, oracle, batches(2, 2))
    w, P, x = weights(model), opt.covariance(), torch.randn(3, 3).double()
    opt.update(x, model(x).detach() + 0.173)  # the zone ends at 0.1732
    assert np.array_equal(weights(model), w)
    assert torch.equal(opt.covariance(), P)
    opt.update(x, model(x).detach() + 0.174)
    assert not np.array_equal(weights(model), w)


@backends
@every_form
def test_forgetting_cannot_wind_up_a_silent_input(form, backend):
    model, opt, oracle = pair(form, backend, forgetting=0.7, q=0.0)
    follow(model, opt, oracle, [(x * [1, 1, 0], y) for x, y in batches(12, 2)])
    assert_close(opt.covariance().diagonal().max(), 10 * NOISE["p0"])


@backends
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bounded_weights_stay_bounded(dtype, backend):
    model = mlp().to(dtype)
    opt = ekf.GEKF(model, p0=100.0, r=1e-3, q=1.0, weight_limit=1.0, backend=backend)
    for x, y in batches(40, 2):
        update(opt, x, 1000 * y)
        assert abs(weights(model)).max() < 1
    assert abs(weights(model)).max() > 0.99


@backends
@every_form
@pytest.mark.parametrize("limit", [None, 2.0])
def test_predict_gives_the_variance_of_a_new_sample(limit, form, backend):
    model, opt, oracle = pair(form, backend, weight_limit=limit)
    *data, (x, _) = batches(4, 2)
    follow(model, opt, oracle, data)
    mean, variance = opt.predict(torch.tensor(x))
    prediction, H = linearize(oracle.w, x)
    assert_close(mean, prediction)
    assert_close(variance, oracle.variance(H).reshape(2, 2) + NOISE["r"])
    assert_agree(model, opt, oracle)


@backends
@every_form
@pytest.mark.parametrize("samples", [1, 3, 20])
def test_stats_describe_the_last_step(samples, form, backend):
    model, opt, oracle = pair(form, backend, lr=0.5)
    follow(model, opt, oracle, batches(3, samples))
    stats, last = opt.stats, oracle.last
    assert_close(stats.gain_norm, np.linalg.norm(last.K))
    assert_close(stats.covariance_norm, np.linalg.norm(oracle.P))
    assert_close(stats.step_norm, np.linalg.norm(last.delta))
    assert_close(stats.error, np.sqrt(np.mean(last.e**2)))
    assert_close([stats.r, stats.q, stats.steps], [2 * NOISE["r"], NOISE["q"], 3])
    if form != "sequential-nodes":  # which never forms one S
        assert_close(stats.nis, last.e @ np.linalg.solve(last.S, last.e) / len(last.e))


@backends
def test_stats_by_group(backend):
    model = mlp()
    groups = [{"params": model[i].parameters()} for i in (0, 2)]
    opt = ekf.GEKF(groups, model=model, backend=backend, **NOISE)
    oracle = filters.Kalman(weights(model), **NOISE)
    follow(model, opt, oracle, batches(3, 2))
    for stats, own in zip(opt.stats.groups, [slice(16), slice(16, None)], strict=True):
        assert_close(stats["gain_norm"], np.linalg.norm(oracle.last.K[own]))
        assert_close(stats["covariance_norm"], np.linalg.norm(oracle.P[own]))
        assert_close(stats["step_norm"], np.linalg.norm(oracle.last.delta[own]))


def test_step_with_nothing_observed_shows_the_fix():
    model = mlp()
    opt, before = ekf.GEKF(model.parameters()), weights(model)
    nn.functional.mse_loss(model(torch.ones(1, 3).double()), torch.ones(1, 2).double()).backward()
    with pytest.raises(RuntimeError, match=r"opt\.observe\(model\(x\), y\)"):
        opt.step()
    assert np.array_equal(weights(model), before)


@backends
@pytest.mark.parametrize("shape", [(4,), (1, 4), (1, 1), (4, 2), (3, 1), (4, 1, 1), ()], ids=str)
def test_a_target_is_never_broadcast(shape, backend):
    model, x = mlp(3, 1), torch.randn(4, 3).double()
    opt = ekf.GEKF(model, backend=backend)
    with pytest.raises(ValueError, match=r"shape \(4, 1\)"):
        opt.update(x, torch.zeros(shape))
    with pytest.raises(ValueError, match=r"shape \(4, 1\)"):
        opt.observe(model(x), torch.zeros(shape))
    assert opt.stats.steps == 0
