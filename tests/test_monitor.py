import io
import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_ekf as ekf

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_ekf.DivergenceWarning"),
    pytest.mark.filterwarnings("ignore:Skipped"),
]


def mlp(outputs=1):
    return nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, outputs))


def truth(x):
    return 0.5 * (1.5 * x[:, :1]).sin() + 0.5 * x[:, 1:].tanh()


def rmse(model):
    x = 4 * torch.rand(500, 2) - 2
    return float((model(x).detach() - truth(x)).square().mean().sqrt())


def train(opt, monitor, steps, noise=0.01, batch=16, change=lambda y: y):
    for _ in range(steps):
        x = 4 * torch.rand(batch, 2) - 2
        opt.update(x, change(truth(x) + noise * torch.randn(batch, 1)))
        monitor.check()
        if monitor.should_stop:
            break


def watched(action="warn", **options):
    """A filter that has converged on a precise sensor, and goes on trusting it."""
    model = mlp()
    opt = ekf.GEKF(model, p0=0.1, r=1e-4, q=1e-4)
    monitor = ekf.Monitor(opt, action, **options)
    train(opt, monitor, 100)
    assert monitor.events == []
    return model, opt, monitor


def findings(monitor):
    return [(event.cause, event.action) for event in monitor.events]


@pytest.mark.parametrize(
    ("make", "noise", "batch"),
    [
        (ekf.GEKF, 0.05, 1),
        (ekf.GEKF, 0.0, 16),
        (ekf.GEKF, 3.0, 1),
        (ekf.DEKF, 0.05, 4),
        (lambda m: ekf.GEKF(m, form="square_root"), 0.05, 4),
        (lambda m: ekf.LowRankEKF(m, 4), 0.05, 4),
        (lambda m: ekf.DeadZoneEKF(m, 0.1), 0.05, 1),
        (ekf.FuzzyEKF, 0.05, 1),
    ],
    ids=["GEKF", "clean", "mostly noise", "DEKF", "square root", "low rank", "dead zone", "fuzzy"],
)
def test_a_healthy_run_is_silent(make, noise, batch):
    opt = make(mlp())
    monitor = ekf.Monitor(opt, "rollback")
    train(opt, monitor, 200, noise, batch)
    assert monitor.events == []


def test_healthy_classification_and_recurrent_runs_are_silent():
    opt = ekf.GEKF(mlp(2), cost="cross_entropy")
    monitor = ekf.Monitor(opt)
    train(opt, monitor, 200, batch=2, change=lambda y: (y[:, 0] > 0).long())
    assert monitor.events == []

    opt = ekf.MultistreamEKF(ekf.nn.RMLP("1-4R-1"))
    monitor = ekf.Monitor(opt)
    for u, y in ekf.data.StreamSampler(*ekf.data.nonlinear_plant(1000), 4, 30, batches=60):
        opt.update(u, y)
        monitor.check()
    assert monitor.events == []


def test_a_tiny_first_target_and_error_set_no_standard():
    model = nn.Linear(2, 1, bias=False)
    opt = ekf.GEKF(model)
    monitor = ekf.Monitor(opt)
    opt.update(torch.zeros(1, 2), torch.full((1, 1), 1e-6))
    monitor.check()
    train(opt, monitor, 100, noise=1.0, batch=1)
    assert monitor.events == []


def test_a_signal_that_grows_is_no_divergence():
    opt = ekf.GEKF(nn.Linear(2, 1), p0=1.0, r=1.0, q=0.0)
    monitor = ekf.Monitor(opt)
    for scale in [1.0] * 100 + [300.0] * 100:
        x = scale * torch.randn(8, 2)
        opt.update(x, x[:, :1] + 0.03 * scale * torch.randn(8, 1))
        monitor.check()
    assert monitor.events == []


def test_single_outliers_pass():
    opt = ekf.GEKF(mlp(), r=ekf.RobustR())
    monitor = ekf.Monitor(opt)
    for _ in range(6):
        train(opt, monitor, 40, batch=2)
        train(opt, monitor, 1, noise=30.0, batch=2)
    assert monitor.events == []


def test_watching_changes_nothing():
    model, *_ = watched("rollback")
    torch.manual_seed(0)
    alone = mlp()
    opt = ekf.GEKF(alone, p0=0.1, r=1e-4, q=1e-4)
    train(opt, SimpleNamespace(check=lambda: None, should_stop=False), 100)
    assert torch.equal(*(parameters_to_vector(m.parameters()) for m in (model, alone)))


def test_a_real_divergence_is_one_event_with_its_step_and_cause():
    model, opt, monitor = watched()
    with pytest.warns(ekf.DivergenceWarning, match=r"Step 1[12]\d, error"):
        train(opt, monitor, 100, noise=1.0)
    assert findings(monitor) == [("error", "warn")]
    assert 110 <= monitor.events[0].step <= 125
    assert not monitor.should_stop
    assert rmse(model) > 0.3


def test_stop():
    _, opt, monitor = watched("stop")
    train(opt, monitor, 100, noise=1.0)
    assert monitor.should_stop
    assert findings(monitor) == [("error", "stop")]
    assert opt.stats.steps == monitor.events[0].step


def test_rollback_recovers():
    model, opt, monitor = watched("rollback", r_factor=1e4)
    train(opt, monitor, 100, noise=1.0)
    assert findings(monitor) == [("error", "rollback")]
    assert opt.stats.r == pytest.approx(1.0)
    assert rmse(model) < 0.15


def test_a_rollback_that_raises_r_too_little_is_followed_by_another():
    _, opt, monitor = watched("rollback", r_factor=3, ignore=["gain", "indefinite"])
    opt.param_groups[0]["lr"] = 1e8  # a scheduler gone wrong
    train(opt, monitor, 100, noise=0.3)
    assert findings(monitor)[:2] == [("error", "rollback")] * 2


def test_rollback_restores_weights_and_p_but_keeps_the_rate_and_the_plan():
    model = mlp()
    opt = ekf.GEKF(model, p0=0.1, r=1e-2, q=1e-6)
    monitor, states = ekf.Monitor(opt, "rollback", window=5), {}
    opt.set_horizon(100)
    for step in range(1, 33):
        train(opt, monitor, 1)
        states[step] = parameters_to_vector(model.parameters()).detach(), opt.covariance()
    opt.param_groups[0]["lr"] = 0.5
    model[0].weight.data[0, 0] = math.nan
    train(opt, monitor, 1)
    assert findings(monitor) == [("non-finite", "rollback")]
    assert "back to step 25" in monitor.events[0].detail
    assert torch.equal(parameters_to_vector(model.parameters()), states[25][0])
    assert torch.equal(opt.covariance(), states[25][1])
    assert opt._core.filter.state.progress() == 0.33

    resumed = ekf.GEKF(model, p0=0.1, r=1e-2, q=1e-6)
    resumed.load_state_dict(opt.state_dict())
    train(resumed, ekf.Monitor(resumed), 1)
    assert resumed.stats.r == pytest.approx(1e-2 * 10 / 0.5)


def test_rollbacks_compound_and_then_stop():
    model, opt, monitor = watched("rollback", max_rollbacks=2)
    for _ in range(3):
        model[0].bias.data[0] = math.nan
        train(opt, monitor, 1)
    assert [event.action for event in monitor.events] == ["rollback", "rollback", "stop"]
    assert "multiplied by 100 " in monitor.events[1].detail
    assert monitor.should_stop


def test_rollback_after_a_group_was_added():
    model = mlp()
    opt = ekf.GEKF(model[2].parameters(), model=model, p0=0.1, r=1e-2, q=0.0)
    monitor = ekf.Monitor(opt, "rollback")
    train(opt, monitor, 3)
    opt.add_param_group({"params": model[0].parameters()})
    train(opt, monitor, 3)
    model[0].bias.data[0] = math.nan
    train(opt, monitor, 1)
    assert findings(monitor) == [("non-finite", "rollback")]
    assert parameters_to_vector(model.parameters()).isfinite().all()


def test_a_repaired_p_is_reported():
    _, opt, monitor = watched()
    opt._core.filter.state.covariance.matrix.neg_()
    train(opt, monitor, 1)
    assert findings(monitor) == [("indefinite", "warn")]


def test_an_indefinite_direction_that_no_step_sees_is_found_sparingly(monkeypatch):
    opt = ekf.GEKF(nn.Linear(49, 1), p0=1.0, r=1.0, q=0.0)
    P, monitor, calls = opt._core.filter.state.covariance, ekf.Monitor(opt), []
    factor = type(P).is_definite
    monkeypatch.setattr(type(P), "is_definite", lambda self: calls.append(1) or factor(self))
    P.matrix[0, 0] = -1.0
    for x in torch.randn(160, 1, 49) * (torch.arange(49) > 0):
        opt.update(x, x[:, 1:2])
        monitor.check()
    assert opt.stats.repaired == 0
    assert [(event.step, event.cause) for event in monitor.events] == [(50, "indefinite")]
    assert len(calls) == 3


def test_a_runaway_gain():
    opt = ekf.GEKF(mlp(), p0=1e-3, r=ekf.AnnealedR(1.0, 1e-10, 300), q=1e-3)
    monitor = ekf.Monitor(opt, "stop", ignore="error")
    train(opt, monitor, 400, noise=0.05)
    assert findings(monitor) == [("gain", "stop")]


def test_skipped_rows_only_warn_and_only_once():
    _, opt, monitor = watched("stop")
    for _ in range(2):
        train(opt, monitor, 3, change=lambda y: y.index_fill(0, torch.tensor([0]), math.nan))
        train(opt, monitor, 25)
    assert findings(monitor) == [("skipped", "warn")] * 2
    assert not monitor.should_stop


def test_a_run_in_which_nothing_is_finite_any_more_stops():
    _, opt, monitor = watched("stop", ignore=["skipped"])
    train(opt, monitor, 200, change=lambda y: y * math.inf)
    assert [(event.step, event.cause) for event in monitor.events] == [(200, "non-finite")]


def test_checks_between_steps_count_for_nothing():
    _, opt, monitor = watched()
    train(opt, monitor, 1, noise=5.0)
    assert [monitor.check() for _ in range(50)] == [None] * 50


def test_a_resumed_monitor_finds_the_same():
    _, opt, monitor = watched()
    torch.save(monitor.state_dict(), file := io.BytesIO())
    resumed = ekf.Monitor(opt)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(30):
        train(opt, monitor, 1, noise=1.0)
        resumed.check()
    assert resumed.events == monitor.events != []


@pytest.mark.parametrize(
    "options",
    [{"action": "halt"}, {"window": 0}, {"r_factor": 1}, {"error_ratio": 0.5}, {"ignore": ["x"]}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ekf.Monitor(ekf.GEKF(mlp()), **options)


def test_other_optimizers_are_refused():
    with pytest.raises(TypeError, match="Adam"):
        ekf.Monitor(torch.optim.Adam(mlp().parameters()))
