"""Uses that would train badly must be warned of, and sound ones must not."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.optim import lr_scheduler

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.ordinary import DEFAULTS, RAW, Calling, fit, mlp, warns_once

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The model's free run")


# A term added to the loss


def observe_loop(case, extra=lambda model, loss: loss, after=lambda model: None, steps=2):
    model, opt = case.build()
    for x, y in map(case.batch, range(steps)):
        opt.zero_grad()
        extra(model, opt.observe(case.output(model, x), y)).backward()
        after(model)
        opt.step()


def penalty(model):
    return sum(p.square().sum() for p in model.parameters())


@table.each_optimizer
def test_a_term_added_to_the_loss_is_warned_of(case):
    with warns_once("term that observe"):
        observe_loop(case, lambda model, loss: loss + 1e-4 * penalty(model))
    with warns_once("term that observe"):
        observe_loop(case, after=lambda model: penalty(model).backward())


@table.each_optimizer
def test_scaling_the_loss_and_clipping_raise_no_alarm(case):
    observe_loop(
        case, lambda _, loss: loss / 3, lambda m: nn.utils.clip_grad_value_(m.parameters(), 1e-3)
    )
    observe_loop(case, lambda _, loss: 1e4 * loss.sqrt())


def test_other_ways_to_backpropagate_the_same_loss_raise_no_alarm():
    model = mlp()
    opt = ekf.GEKF(model.parameters())
    for step, x in enumerate(torch.randn(8, 6, 2)):
        with torch.autocast("cpu", torch.bfloat16, enabled=step == 3):
            first, second = (opt.observe(model(part), part[:, :1]) for part in x.split(3))
        if step == 0:
            F.mse_loss(model(x), x[:, :1]).backward()
        else:
            torch.autograd.grad(first + penalty(model), model[0].weight, retain_graph=True)
            (0.3 * first).backward()
            (0.9 * second).backward()
        opt.step()


def test_a_gradient_that_cancels_to_rounding_raises_no_alarm():
    for seed in range(20):
        x, y = torch.randn(2, 64, 1, generator=torch.Generator().manual_seed(seed))
        model = nn.Linear(1, 1, bias=False)
        model.weight.data = x.T @ y / (x.T @ x)
        opt = ekf.GEKF(model.parameters())
        (opt.observe(model(x), y) / 7).backward()
        opt.step()


def test_a_term_that_comes_late_is_found():
    late = iter([0] * 4 + [1] * 4)
    with warns_once("term that observe"):
        observe_loop(table.CASES[0], lambda m, loss: loss + next(late) * penalty(m), steps=8)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_way_that_the_warning_shows_gives_the_penalised_optimum(outputs):
    model, strength = nn.Linear(1, outputs, bias=False), 2.0
    opt = ekf.GEKF(model.parameters())
    for x in torch.randn(20, 16, 1).sign():
        y = x.expand(-1, outputs)
        opt.observe(model(x), y)
        residual = model.weight.reshape(-1, 1)
        opt.observe(residual, torch.zeros_like(residual), weight=strength * y.numel())
        opt.step()
    assert model.weight.flatten().tolist() == pytest.approx(
        [1 / (1 + strength * outputs)] * outputs, rel=0.01
    )


# Adam's lr


@table.each_optimizer
def test_a_run_that_starts_with_adams_lr_is_warned_of(case):
    with warns_once("lr=0.001"):
        case.train(case.build(lr=1e-3, **DEFAULTS)[1], range(3))
    opt = case.build(**DEFAULTS)[1]
    opt.param_groups[0]["lr"] = 0.01
    with warns_once("lr=0.01"):
        case.train(opt, range(3))


@pytest.mark.parametrize(
    "schedule",
    [
        lambda opt: lr_scheduler.ExponentialLR(opt, 0.01),
        lambda opt: lr_scheduler.LinearLR(opt, 1e-3),
        lambda opt: lr_scheduler.LambdaLR(opt, lambda step: step / 100),
        lambda opt: lr_scheduler.OneCycleLR(opt, 1.0, 100, cycle_momentum=False),
        lambda opt: lr_scheduler.CyclicLR(opt, 0.01, 1.0, cycle_momentum=False),
    ],
)
def test_a_scheduler_may_pass_through_a_small_lr(schedule):
    case = table.CASES[0]
    opt = case.build(**DEFAULTS)[1]
    scheduler = schedule(opt)
    for seed in range(3):
        case.train(opt, [seed])
        scheduler.step()
    resumed = case.build(**DEFAULTS)[1]
    resumed.load_state_dict(opt.state_dict())
    case.train(resumed, range(2))


def test_the_literatures_small_lr_with_a_vast_p0_raises_no_alarm():
    case = table.CASES[0]
    case.train(case.build(lr=0.01, p0=100.0, r=1.0)[1], range(2))


# Raw inputs


@table.each_optimizer
def test_update_names_a_raw_column(case):
    opt = case.build(**DEFAULTS)[1]
    with warns_once(r"column 0 \(mean 1.01e\+03.*Standardized") as caught:
        for x, y in map(case.batch, range(4)):
            case.update(opt, x + RAW, y)
    assert "column 1" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "make", [lambda: torch.jit.script(mlp()), lambda: nn.LSTM(2, 1, batch_first=True)]
)
def test_an_offset_is_seen_inside_scripted_and_fused_layers(make):
    x = torch.randn(2, 16, 2) + torch.tensor([0, 8])
    opt = ekf.GEKF(make())
    with warns_once("assume: column 1"):
        opt.update(x, x[..., :1])


def test_fit_names_the_raw_columns_of_a_frame():
    values = np.random.default_rng(0).normal(size=(200, 3)) * [1, 1e-4, 500]
    frame = pd.DataFrame(values, columns=["fine", "strain", "speed"])
    with warns_once("assume: column 'strain'.*column 'speed'"):
        fit(ekf.GEKF(mlp(3)), frame, frame[["fine"]])


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (lambda: mlp(40), lambda: F.one_hot(torch.arange(2000) // 1999, 40).float()),
        (lambda: mlp(3, nn.Embedding(500, 3)), lambda: torch.randint(100, 500, (50,))),
        (lambda: mlp(3, nn.BatchNorm1d(3, momentum=None)), lambda: torch.randn(50, 3) + RAW),
        (lambda: mlp(3, nn.LayerNorm(3)), lambda: torch.randn(50, 3) + RAW),
        (lambda: Calling(lambda x, f: f(x - RAW), mlp(3)), lambda: torch.randn(50, 3) + RAW),
        (mlp, lambda: torch.randn(50, 2).index_fill(0, torch.tensor(0), 1e3)),
    ],
    ids=["one-hot", "embedding", "batch norm", "layer norm", "own scaling", "outlier"],
)
def test_inputs_that_the_model_can_take_raise_no_alarm(model, inputs):
    x = inputs()
    y = torch.randn(len(x), 1)
    fit(ekf.GEKF(model()), x, y, steps=2)
    ekf.GEKF(model()).update(x[:8], y[:8])


# The free run at the end of fit


@table.over(lambda case: case.recurrent and case.backend == "auto")
@pytest.mark.parametrize(("pole", "message"), [(1.02, "worse than"), (9.0, "not finite")])
def test_fit_says_when_the_free_run_is_bad(case, pole, message):
    model = ekf.nn.StateSpace(1, 1, 1, 2)
    model.output.weight.data[:, 0] = pole
    u = torch.randn(600, 1)
    opt = case.optimizer(model, p0=1e-12, q=0.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipped")
        with pytest.warns(RuntimeWarning, match=f"free run on the training data is {message}"):
            fit(opt, u, u.roll(1), trajectory=5)


def test_a_sound_free_run_raises_no_alarm_even_from_an_unknown_state():
    model = ekf.nn.StateSpace(1, 1, 2, 1)
    model.output.weight.data = torch.tensor([[0.999, 0.01, 0], [1, 0, 0], [0, 0, 0]])
    model.output.bias.data.zero_()
    u = torch.randn(300, 1)
    y = model(u[None], torch.tensor([[3.0]]))[0][0].detach()
    y[:, 1] = torch.randn(300)  # an output that is pure noise
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(ekf.MultistreamEKF(model, p0=1e-12, q=0.0), u, y)
