"""NaN, infinity, singular steps and silence."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from benchmarks import soak
from tests.robustness import table
from tests.robustness.table import OUTPUTS, assert_healthy, assert_same_filter, snapshot, weights

BAD = (torch.nan, torch.inf, -torch.inf)
pytestmark = pytest.mark.filterwarnings("ignore:Skipped rows")


def adaptive(case):
    """Schedules with a memory that a bad row could reach."""
    r = ekf.LyapunovR(ekf.RobustR(ekf.InnovationR(decay=0.9)))
    return {"r": r} if case.name == "fuzzy" else {"r": r, "q": ekf.MaxLikelihoodQ(1e-4, window=2)}


@table.every
@pytest.mark.parametrize("place", ["input", "target", "weight"])
def test_a_bad_row_is_as_a_masked_one_but_counted_with_one_warning(case, place):
    hit, masked = case.build(**adaptive(case)), case.build(**adaptive(case))
    values = BAD[:2] if place == "weight" else BAD
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed, value in enumerate(values):
            x, y = case.batch(seed)
            given = {"input": x, "target": y, "weight": torch.ones_like(y)}
            mask = torch.ones_like(y)
            mask[1, ..., slice(None) if place == "input" else 0] = 0
            given[place][1, ..., 0] = 0
            masked[1].update(x, y, weight=mask)
            given[place][1, ..., 0] = value
            assert hit[1].update(x, y, weight=given["weight"]).isfinite()
    assert [str(w.message)[:12] for w in caught] == ["Skipped rows"]
    assert hit[1].stats.skipped == len(values)
    assert hit[1].stats.skipped_rows == len(values) * (OUTPUTS if place == "input" else 1)
    assert masked[1].stats.skipped == 0
    assert not torch.equal(weights(hit[0]), weights(case.model()))
    assert_same_filter(hit, masked)
    assert_healthy(*hit)


@table.every
@pytest.mark.parametrize("place", ["prediction", "target", "jacobian"])
def test_an_observed_bad_row_leaves_the_others_counting(case, place):
    hit, masked = case.build(**adaptive(case)), case.build(**adaptive(case))
    mask = torch.ones(3, OUTPUTS)
    mask[0, 0] = 0
    for value in (*BAD, 1e200):
        given = {
            "prediction": torch.randn(3, OUTPUTS).double(),
            "target": torch.randn(3, OUTPUTS).double(),
            "jacobian": torch.randn(3 * OUTPUTS, len(weights(hit[0]))).double(),
        }
        masked[1].observe(**given, weight=mask)
        given[place][0, 0] = value
        hit[1].observe(**given)
        hit[1].step(), masked[1].step()
    assert hit[1].stats.skipped_rows == 4
    assert_same_filter(hit, masked)
    assert_healthy(*hit)


@table.every
def test_a_batch_with_no_good_row_changes_only_the_counts(case):
    model, opt = case.build(**adaptive(case))
    case.train(opt, range(3))
    counters = ("counts", "streams")
    before, (x, y) = snapshot(model, opt, counters), case.batch(9)
    assert case.update(opt, x * torch.nan, y) == 0
    assert case.update(opt, x, y * torch.inf) == 0
    opt.observe(case.output(model, x * torch.nan), y)
    opt.step()
    assert snapshot(model, opt, counters) == {**before, "/filter/clock": 6}
    assert opt.stats.skipped == 3
    assert all(np.isfinite(value) for value in opt.stats.values())
    case.train(opt, range(2))
    assert opt.stats.steps == 5
    assert_healthy(model, opt)


@table.static
def test_a_nan_input_on_a_live_graph_skips_the_step(case):
    model, opt = case.build()
    before, (x, y) = weights(model), case.batch(0)
    x[0, 0] = torch.nan
    assert opt.observe(model(x), y).isfinite()
    opt.step()
    assert torch.equal(weights(model), before)
    assert opt.stats.skipped_rows == y.numel()


@table.every
@pytest.mark.filterwarnings("ignore:Skipped a step")
def test_vast_but_finite_numbers_leave_the_state_finite(case):
    for dtype in (torch.float64, torch.float32):
        model, opt = case.build(dtype=dtype)
        for size in (1e9, 1e18, 3e38):
            x, y = case.batch(0)
            case.update(opt, x, y * size)
            case.update(opt, x * size, y)
        assert_healthy(model, opt)


@table.named("gekf")
@pytest.mark.filterwarnings("ignore:Skipped a step")
def test_a_step_that_half_precision_weights_cannot_hold_is_skipped(case):
    model = nn.Linear(1, 1).half()
    opt = case.optimizer(model)
    opt.update(torch.ones(1, 1), torch.full((1, 1), 1e7))
    assert_healthy(model, opt)
    assert opt.stats.skipped == 1


class Root(nn.Linear):
    """NaN below 0, and at 0 a finite output with an infinite slope."""

    def forward(self, x):
        return (self.weight.square().sum() * x[:, :1]).sqrt() + super().forward(x)


@table.named("gekf", "dekf", "low-rank")
@pytest.mark.parametrize("samples", [4, 20])
def test_a_nan_made_inside_the_model_costs_only_its_sample(case, samples):
    pairs = []
    for keep in (slice(None), slice(2, None)):
        torch.manual_seed(0)
        model, (x, y) = Root(3, OUTPUTS), case.batch(0, samples)
        x[:, 0] = x[:, 0].abs()
        x[:2, 0] = torch.tensor([-1.0, 0.0])
        pairs.append((model, case.optimizer(model)))
        pairs[-1][1].update(x[keep], y[keep])
    assert pairs[0][1].stats.skipped_rows == 2 * OUTPUTS
    assert_same_filter(*pairs, tolerance=1e-5)


@table.named("gekf")
@pytest.mark.parametrize("good", [0, 1, 3])
def test_bad_samples_do_not_reach_batch_statistics(case, good):
    pairs, (x, y) = [], case.batch(0, 5)
    for _ in range(2):
        model = nn.Sequential(case.model(), nn.BatchNorm1d(OUTPUTS))
        pairs.append((model, case.optimizer(model)))
    if good > 1:  # one sample has no statistics, so it goes with the bad ones
        pairs[1][1].update(x[:good], y[:good])
    x[good:, 0] = torch.nan
    pairs[0][1].update(x, y)
    assert_same_filter(*pairs)
    torch.testing.assert_close(pairs[0][0].state_dict(), pairs[1][0].state_dict())


@table.named("gekf")
def test_masked_array_entries_are_skipped(case):
    given, plain, (x, y) = case.build(), case.build(), case.batch(0)
    given[1].update(x, np.ma.masked_array(y.numpy(), mask=(y > 0).numpy()))
    plain[1].update(x, y, weight=y <= 0)
    assert_same_filter(given, plain)


@table.named("gekf", "dekf", "low-rank")
@pytest.mark.parametrize("cost", ["cross_entropy", "binary_cross_entropy", "entropic", "scalar"])
def test_every_cost_skips_bad_samples(case, cost):
    pairs, (x, y) = [], case.batch(0, 5)
    y = y.sign() if cost == "entropic" else (y == y.amax(1, keepdim=True)).float()
    x[0, 0], y[1] = torch.inf, torch.nan
    for keep in (slice(None), slice(2, None)):
        model = case.model().append(nn.Tanh())
        pairs.append((model, case.optimizer(model, cost=cost)))
        assert pairs[-1][1].update(x[keep], y[keep]).isfinite()
    assert pairs[0][1].stats.skipped == 1
    assert_same_filter(*pairs)


@table.recurrent
def test_a_record_with_gaps_trains(case):
    model, opt = case.build()
    u, y = (part[0] for part in case.batch(0, 1, time=200))
    gappy_u, gappy_y = u.clone(), y.where(torch.rand(y.shape) > 0.3, torch.nan)
    gappy_y[50:70], gappy_u[100] = torch.nan, torch.nan
    before = nn.functional.mse_loss(model(u[None])[0][0], y)
    ekf.fit(opt, gappy_u, gappy_y, steps=40, streams=4, trajectory=20, progress=False)
    assert nn.functional.mse_loss(model(u[None])[0][0], y) < 0.25 * before
    assert_healthy(model, opt)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("derivatives", ["rtrl", "bptt"])
def test_an_unstable_model_is_restarted_before_its_state_overflows(backend, derivatives):
    model = ekf.nn.StateSpace(1, 2, 1, 2)
    model.output.weight.detach()[:2, :2] = 1e6 * torch.eye(2)
    opt = ekf.MultistreamEKF(model, derivatives=derivatives, priming=5, backend=backend)
    opt.update(torch.randn(2, 60, 1), torch.randn(2, 60, 1))
    assert opt.stats.restarted > 0
    assert_healthy(model, opt)


@table.every
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.filterwarnings("ignore:Skipped a step")
def test_duplicate_rows_with_a_tiny_r(case, dtype):
    model, opt = case.build(r=1e-30, dtype=dtype)
    x, y = (part[[0, 0, 0]] for part in case.batch(0))
    losses = [opt.update(x, y) for _ in range(5)]
    assert losses[-1] < losses[0]
    assert_healthy(model, opt)


@table.every
def test_noise_free_data_leaves_r_above_zero(case):
    model = case.model()
    opt = case.optimizer(model, r=ekf.InnovationR(decay=0.1))
    H = torch.randn(2, len(weights(model)))
    for error in (1.0, *[0.0] * 14):
        opt.observe(torch.zeros(1, 2), torch.tensor([[error, 0.0]]), jacobian=H)
        opt.step()
    variance = opt.predict(case.batch(0)[0])[1]
    assert (variance > 0).all()
    assert opt.stats.r >= ekf.InnovationR().floor or case.name == "dead-zone"
    assert opt.stats.skipped == 0
    assert_healthy(model, opt)


def _silence(case, forgetting, steps):
    model = nn.Linear(3, OUTPUTS, bias=False)
    opt = case.optimizer(model, forgetting=forgetting, r=ekf.InnovationR())
    silent = torch.zeros(1, 3), torch.full((1, OUTPUTS), 0.05)
    for _ in range(steps):
        opt.update(*silent)
    assert 0.1 < opt.covariance().diagonal().max() < 1.1  # ten times p0
    assert_healthy(model, opt)
    x, _ = case.batch(0, 8)
    losses = [opt.update(x, x[:, :OUTPUTS]) for _ in range(12)]
    assert losses[-1] < 0.01 * losses[0]


@table.over(lambda case: not case.recurrent and case.name != "fuzzy")
def test_forgetting_survives_silence(case):
    _silence(case, forgetting=0.7, steps=25)  # unchecked, P would grow 7,000 times


@table.over(lambda case: (case.name, case.backend) == ("gekf", "auto"))
def test_forgetting_survives_ten_thousand_silent_steps(case):
    _silence(case, forgetting=0.98, steps=10_000)


@table.over(lambda case: not case.recurrent)
@pytest.mark.filterwarnings("ignore:Skipped a step")
def test_float32_stays_definite_or_is_repaired(case):
    """A vast p0, a tiny R, no Q and nearly collinear inputs: rounding at its worst."""
    model = nn.Linear(6, 1)
    options = {"p0": 1e4, "r": 1e-6, "q": 0.0, "dtype": torch.float32}
    opt = case.optimizer(model, **options)
    for x, y in soak.harsh_samples(6, 40):
        opt.update(x, y)
    assert opt.stats.repaired or soak.least_eigenvalue(opt) > -1e-5
    assert weights(model).isfinite().all()
    assert torch.equal(opt.covariance(), opt.covariance().T)


@table.named("gekf", "dekf", "gekf-sequential", "dekf-sequential", "fuzzy")
def test_an_indefinite_p_is_repaired_and_counted(case):
    model, opt = case.build(dtype=torch.float32)
    saved = table.contents(opt)
    saved["covariance"] = {name: -part for name, part in saved["covariance"].items()}
    opt.load_state_dict(saved)
    losses = case.train(opt, [0] * 4)
    assert opt.stats.repaired == 1
    assert losses[-1] < losses[0]
    assert_healthy(model, opt)
