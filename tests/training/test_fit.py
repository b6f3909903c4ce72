import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_ekf as ekf


def fit(*arguments, **options):
    return ekf.fit(*arguments, progress=False, **options)


def mlp(hidden=6):
    return nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 1))


def rows(count=200, noise=0.0):
    x = torch.randn(count, 2)
    return x, x[:, :1].sin() + noise * torch.randn(count, 1)


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


def test_one_epoch_on_a_linear_model_is_ridge_regression():
    x, y = torch.randn(50, 3).double(), torch.randn(50, 1).double()
    model = nn.Linear(3, 1, bias=False).double()
    nn.init.zeros_(model.weight)
    fit(ekf.GEKF(model, p0=2.0, r=0.5, q=0), x, y, epochs=1, batch_size=7)
    ridge = torch.linalg.solve(x.T @ x + 0.25 * torch.eye(3), x.T @ y)
    torch.testing.assert_close(model.weight.T, ridge, rtol=0, atol=1e-10)


@pytest.mark.parametrize("steps", [1, 49, 333])
def test_it_takes_exactly_the_steps_asked_for(steps):
    static, recurrent = ekf.GEKF(mlp()), ekf.MultistreamEKF(ekf.nn.RMLP("1-3R-1"))
    for opt, data in ((static, rows()), (recurrent, ekf.data.nonlinear_plant(600))):
        history = fit(opt, *data, steps=steps)
        assert opt.stats.steps == history.steps[-1] == history.best_step == steps
        assert len(history.steps) == len(history.loss) == len(history.seconds)


@pytest.mark.parametrize(
    ("count", "weights", "outputs", "settings", "length", "size"),
    [
        (8000, 300, 1, {}, {"epochs": 1}, 32),
        (8000, 300, 2, {}, {"epochs": 1}, 16),
        (2000, 300, 1, {}, {"epochs": 3}, 10),
        (8000, 300, 1, {}, {"epochs": 0.25}, 10),
        (900, 300, 1, {}, {"epochs": 10}, 4),
        (8000, 299, 1, {}, {"epochs": 1}, 4),
        (8000, 300, 1, {}, {"steps": 250}, 4),
        (8000, 300, 1, {}, {"epochs": 1, "batch_size": 5}, 5),
        (8000, 300, 1, {"q": 1e-6}, {"epochs": 1}, 4),
        (8000, 300, 1, {"forgetting": 0.999}, {"epochs": 1}, 4),
        (8000, 300, 1, {"cost": "binary_cross_entropy"}, {"epochs": 1}, 4),
    ],
)
def test_the_default_batch_grows_only_for_a_large_regression(
    count, weights, outputs, settings, length, size, monkeypatch
):
    model, seen = nn.Linear(weights // outputs, outputs, bias=False), []
    optimizer = ekf.GEKF(model, **settings)
    monkeypatch.setattr(optimizer, "update", lambda x, y, weight: seen.append(len(x)) or y.sum())
    x, y = torch.randn(count, model.in_features), torch.randn(count, outputs)
    fit(optimizer, x, y.gt(0).float() if "cost" in settings else y, **length, callback=bool)
    assert set(seen) == {size}


def test_a_generator_makes_it_repeatable_and_spares_the_global_one():
    u, y = ekf.data.nonlinear_plant(500)
    nets = [net := ekf.nn.StateSpace(1, 2, 1, 3), copy.deepcopy(net)]
    before = torch.get_rng_state()
    for net in nets:
        generator = torch.Generator().manual_seed(3)
        fit(ekf.MultistreamEKF(net), u, y, steps=200, restarts=1, generator=generator)
    assert torch.equal(weights(nets[0]), weights(nets[1]))
    assert torch.equal(before, torch.get_rng_state())


def test_the_default_q_anneals_and_the_plan_ends_with_the_run():
    opt, seen = ekf.GEKF(mlp()), []
    x, y = torch.randn(200, 2), torch.randn(200, 1)  # nothing to learn, so the error stays put
    fit(opt, x, y, steps=100, callback=lambda _: seen.append(opt.stats.q))
    assert seen[-1] < 3e-3 * seen[0]
    opt.update(x[:4], y[:4])
    assert 30 * seen[-1] < opt.stats.q < seen[0] / 3


def test_validation_restores_the_best_weights_and_patience_stops():
    (x, y), held, model = rows(30, noise=0.5), rows(), mlp(30)
    opt = ekf.GEKF(model, p0=10.0)
    history = fit(opt, x, y, epochs=200, validation=held, patience=4)
    best = int(np.argmin(history.validation))
    assert len(history.steps) == best + 5 < 50
    assert history.best_step == history.steps[best] == opt.stats.steps
    loss = nn.functional.mse_loss(model(held[0]), held[1]).item()
    assert loss == pytest.approx(history.validation[best], rel=1e-5)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_records_are_validated_in_free_run_on_their_ends(backend):
    (u, y), net = ekf.data.nonlinear_plant(500), ekf.nn.StateSpace(1, 2, 1, 3)
    history = fit(ekf.MultistreamEKF(net, backend=backend), u, y, steps=120, validation=0.2)
    u, y = u[400:], y[400:]
    simulated = net(u[None], ekf.estimate_state(net, u[:25], y[:25]))[0][0]
    expected = (simulated - y)[25:].square().mean().item()
    assert min(history.validation) == pytest.approx(expected, rel=1e-3)


def test_held_out_rows_are_not_trained_on():
    opt = ekf.GEKF(mlp())
    history = fit(opt, *rows(100), epochs=1, batch_size=1, validation=0.25)
    assert history.steps[-1] == 75


def test_restarts_keep_the_best_start_and_leave_frozen_weights():
    (x, y), model = rows(), mlp()
    frozen = model[0].bias.requires_grad_(False).clone()
    history = fit(ekf.GEKF(model), x, y, steps=20, restarts=3)
    assert len(set(history.restarts)) == 4
    loss = nn.functional.mse_loss(model(x), y).item()
    assert loss == pytest.approx(min(history.restarts), rel=1e-5)
    assert torch.equal(model[0].bias, frozen)


def test_a_callback_can_stop_it():
    history = fit(ekf.GEKF(mlp()), *rows(), steps=500, callback=lambda h: len(h.steps) == 3)
    assert history.steps == [10, 20, 30]


def test_records_of_unequal_length_and_plain_series():
    records = [ekf.data.nonlinear_plant(length) for length in (700, 300, 12)]
    us, ys = ([part[:, 0].numpy() for part in parts] for parts in zip(*records, strict=True))
    opt = ekf.MultistreamEKF(ekf.nn.StateSpace(1, 2, 1, 6))
    with pytest.warns(RuntimeWarning, match="record 2"):
        history = fit(opt, us, ys, steps=1500)
    assert history.loss[-1] < 0.05 * history.loss[0]
    assert opt.stats.skipped == 0


def test_several_inputs_and_row_weights():
    class Sum(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 1)

        def forward(self, a, b):
            return self.layer(a + b)

    a, b, model = torch.randn(60, 2), torch.randn(60, 2), Sum()
    y = (a + b)[:, :1].clone()
    y[::2] = 5.0
    fit(ekf.GEKF(model), {"a": a, "b": b}, y, epochs=20, weight=torch.arange(60) % 2)
    torch.testing.assert_close(model.layer.weight, torch.tensor([[1.0, 0.0]]), atol=0.05, rtol=0)


@pytest.mark.parametrize("scale", [1e3, 1e-3])
def test_raw_units_get_one_warning_from_fit_or_from_a_loop(scale):
    x, y = rows()
    with pytest.warns(RuntimeWarning, match="Standardise") as caught:
        fit(ekf.GEKF(mlp()), x, scale * y, epochs=2)
    opt = ekf.GEKF(mlp())
    with pytest.warns(RuntimeWarning, match="Standardise") as online:
        [opt.update(*sample) for sample in zip(x[:, None], scale * y[:, None], strict=True)]
    assert len(caught) == len(online) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "steps= and epochs="),
        ({"steps": 5, "epochs": 1}, "steps= and epochs="),
        ({"steps": 0}, "steps must be"),
        ({"steps": 5, "patience": 2}, "needs validation"),
        ({"steps": 5, "streams": 2}, "for MultistreamEKF"),
        ({"steps": 5, "validation": 1.0}, "no rows to train on"),
        ({"steps": 5, "weight": torch.ones(3)}, "same number of rows"),
    ],
)
def test_bad_options_change_nothing(options, message):
    model = mlp()
    before = weights(model)
    with pytest.raises(ValueError, match=message):
        fit(ekf.GEKF(model), *rows(), **options)
    assert torch.equal(before, weights(model))


@pytest.mark.parametrize(
    ("priming", "options", "message"),
    [
        (None, {"trajectory": 999}, "longer than the longest"),
        (50, {"trajectory": 50}, "leaves nothing"),
        (None, {"batch_size": 2}, "Use streams="),
    ],
)
def test_bad_recurrent_options(priming, options, message):
    opt = ekf.MultistreamEKF(ekf.nn.RMLP("1-2R-1"), priming=priming)
    with pytest.raises(ValueError, match=message):
        fit(opt, *ekf.data.nonlinear_plant(200), steps=5, **options)


def test_the_bar_shows_unless_hidden_and_the_history_plots(capsys, tmp_path):
    history = fit(ekf.GEKF(mlp()), *rows(), steps=20, validation=0.1)
    assert "20/20" not in capsys.readouterr().err
    ekf.fit(ekf.GEKF(mlp()), *rows(), steps=20)
    assert "20/20" in capsys.readouterr().err
    ax = history.plot(tmp_path / "curves.png")
    assert [list(line.get_ydata()) for line in ax.lines] == [history.loss, history.validation]
    assert (tmp_path / "curves.png").stat().st_size > 1000


def test_a_callback_may_answer_with_a_numpy_boolean():
    history = fit(ekf.GEKF(mlp()), *rows(), steps=500, callback=lambda h: np.mean(h.loss) < 9)
    assert history.steps == [10]


def test_stats_describe_a_real_step_after_the_best_weights_are_restored():
    opt = ekf.GEKF(mlp())
    fit(opt, *rows(noise=0.1), epochs=2, validation=0.2)
    assert min(opt.stats.nis, opt.stats.r, opt.stats.gain_norm) > 0


def test_batch_norm_never_gets_a_lone_last_row():
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
    assert fit(ekf.GEKF(model), *rows(41), steps=25).steps[-1] == 25


def test_integer_inputs_are_validated_as_they_are_trained():
    x = torch.randint(-3, 4, (100, 2))
    history = fit(ekf.GEKF(nn.Linear(2, 1)), x, x[:, :1].float(), epochs=2, validation=0.2)
    assert min(history.validation) < 0.01


def test_many_short_records_count_beside_a_long_one():
    def trained(sign):
        torch.manual_seed(0)
        records = [ekf.data.nonlinear_plant(length) for length in (1000, *[60] * 10)]
        us, (first, *rest) = zip(*records, strict=True)
        net = ekf.nn.RMLP("1-3R-1")
        fit(ekf.MultistreamEKF(net), us, [first, *(sign * y for y in rest)], steps=100)
        return weights(net)

    assert (trained(1) - trained(-1)).norm() > 0.1


def test_a_record_that_cannot_be_learned_from_is_named():
    us = [torch.randn(length, 1) for length in (1000, 8)]
    with pytest.warns(RuntimeWarning, match="1 of the 2 records.*record 1.*priming=48"):
        fit(ekf.MultistreamEKF(ekf.nn.RMLP("1-3R-1")), us, us, steps=5, trajectory=240)


def test_validation_leaves_out_a_gap_in_the_inputs():
    def best(gap):
        torch.manual_seed(0)
        u, y = ekf.data.nonlinear_plant(2000, noise=0.02)
        u[1700 : 1700 + gap] = torch.nan
        opt = ekf.MultistreamEKF(ekf.nn.RMLP("1-6R-1"))
        return min(fit(opt, u, y, steps=1000, validation=0.2).validation)

    assert best(gap=80) < 2 * best(gap=0)
