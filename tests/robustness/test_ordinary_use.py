"""Ordinary uses that must give the right value, or a warning, and never a false alarm."""

import copy
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.optim import lr_scheduler

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.table import INPUTS, OUTPUTS, weights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The model's free run")
each_static = table.over(lambda case: case.backend == "auto" and not case.recurrent)
DEFAULTS = {"p0": None, "r": None, "q": None}


@contextmanager
def warns_once(match):
    with pytest.warns(RuntimeWarning, match=match) as caught:
        yield caught
    assert len(caught) == 1
    assert caught[0].filename in (__file__, table.__file__)


def fit(opt, x, y, **options):
    return ekf.fit(opt, x, y, **{"steps": 10, "progress": False, **options})


def mlp(inputs=2, *front):
    return nn.Sequential(*front, nn.Linear(inputs, 4), nn.Tanh(), nn.Linear(4, 1))


class Calling(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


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


# Storage that moves in forward


@table.each_optimizer
def test_weights_whose_storage_moves_in_forward_are_trained(case):
    def move(module, _):
        for p in module.parameters():
            p.data = p.data.clone()

    plain, moving = case.build(), case.build()
    moving[0].register_forward_pre_hook(move)
    for _, opt in plain, moving:
        case.train(opt, range(2), time=2)
    table.assert_same_filter(plain, moving, 1e-5)


# Raw inputs

RAW = torch.tensor([1013.0, 0.0, 0.0])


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


# Standardized


@pytest.mark.parametrize("unit", [1e-7, 1e5])
@table.each_optimizer
def test_standardized_trains_as_the_bare_model_does_on_standard_data(case, unit):
    x, y = (part.double() for part in case.batch(0, *((2, 12) if case.recurrent else (24,))))
    x, y = ((v - v.flatten(0, -2).mean(0)) / v.flatten(0, -2).std(0, correction=0) for v in (x, y))
    if case.recurrent:
        x[0, 5, 1] = y[0, 5] = torch.nan
    scale = unit * (1 if case.name == "dead-zone" else torch.tensor([1.0, 50.0], dtype=x.dtype))
    raw_x, raw_y = 8 * x + RAW, (y + 21) * scale
    bare, wrapped = case.model().double(), ekf.nn.Standardized(case.model().double(), raw_x, raw_y)
    if case.recurrent:  # the moments are those of the values that are left
        x, y = (
            (raw_x - wrapped.input_mean) / wrapped.input_scale,
            (raw_y - wrapped.target_mean) / wrapped.target_scale,
        )
    bound = {"noise_bound": 0.01 * unit} if case.name == "dead-zone" else {}
    opts = case.optimizer(bare, **DEFAULTS), case.optimizer(wrapped, **DEFAULTS, **bound)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipped rows")
        for opt, inputs, targets in zip(opts, (x, raw_x), (y, raw_y), strict=True):
            for rows in [slice(None)] if case.recurrent else torch.arange(24).split(4):
                opt.update(inputs[rows], targets[rows])
    table.assert_same_filter((bare, opts[0]), (wrapped, opts[1]), 1e-5)


@pytest.mark.parametrize("way", ["fit", "observe"])
def test_standardized_learns_in_the_users_units(way):
    z = torch.randn(400, 2)
    x, y = (
        z * torch.tensor([8.0, 1]) + torch.tensor([1013.0, 2020]),
        1e-6 * (z[:, :1].sin() + z[:, 1:]),
    )
    model = copy.deepcopy(ekf.nn.Standardized(mlp(), pd.DataFrame(x.numpy()), y.numpy()))
    if way == "fit":
        fit(ekf.GEKF(model), x, y, steps=100, batch_size=16)
    else:
        opt = ekf.GEKF(model.parameters())
        for rows in torch.randint(400, (100, 16)):
            opt.observe(model(x[rows]), y[rows]).backward()
            opt.step()
    assert (model(x) - y).square().mean().sqrt() < 0.1 * y.std()


# p0 by weight


def variances(model):
    return [0.01 * (1 + torch.arange(p.numel()).view(p.shape)) for p in model.parameters()]


def flat(parts):
    return torch.cat([part.flatten() for part in parts]).double()


@table.each_optimizer
def test_p0_by_weight_in_each_of_its_forms(case):
    model = case.model()
    parts, names = variances(model), [name for name, _ in model.named_parameters()]
    for p0 in parts, flat(parts), dict(zip(names[::-1], parts[::-1], strict=True)):
        torch.testing.assert_close(case.optimizer(model, p0=p0).covariance(), flat(parts).diag())
    relative = case.optimizer(model, p0="relative", q=None).covariance()
    torch.testing.assert_close(relative, (0.1 * weights(model).double() ** 2).diag())


@table.over(lambda case: case.name not in ("bounded", "low-rank"))  # these depend on the units
def test_a_relative_p0_makes_the_defaults_blind_to_a_parameters_units(case):
    class Times(nn.Module):
        def forward(self, stored):
            return 1e4 * stored

        def right_inverse(self, value):
            return value / 1e4

    plain, scaled = case.model().double(), case.model().double()
    layer = scaled.layers[-1] if case.recurrent else scaled[-1]
    nn.utils.parametrize.register_parametrization(layer, "bias", Times())
    grouping = {"decoupling": "weight"} if "decoupling" in case.options else {}
    for model in plain, scaled:
        opt = case.optimizer(model, **{**DEFAULTS, "p0": "relative"}, **grouping)
        for x, y in map(case.batch, range(3)):
            case.update(opt, x.double(), y.double())
    torch.testing.assert_close(case.output(plain, x.double()), case.output(scaled, x.double()))


@table.each_optimizer
def test_p0_by_group_lasts_through_checkpoints_and_unfreezing(case, tmp_path):
    def build(seed):
        model = case.model(seed)
        first, *rest = model.parameters()
        rest[0].requires_grad_(False)
        groups = [{"params": [first], "p0": [0.02]}, {"params": rest, "p0": "relative"}]
        return model, case.optimizer(groups, model=model)

    (model, opt), (twin, resumed) = build(0), build(1)
    frozen = list(model.parameters())[1]
    case.train(opt, range(2))
    torch.save(opt.state_dict(), tmp_path / "filter.pt")
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(torch.load(tmp_path / "filter.pt", weights_only=True))
    start = next(model.parameters()).numel()
    for each, its_opt in (model, opt), (twin, resumed):
        each.requires_grad_(True)
        fresh = its_opt.covariance().diagonal()[start : start + len(frozen)]
        torch.testing.assert_close(fresh, 0.1 * frozen.detach().double() ** 2)
    assert case.train(opt, range(2, 4)) == case.train(resumed, range(2, 4))


@pytest.mark.parametrize(
    ("p0", "message"),
    [
        ([1.0], "1 entries for 2"),
        ([torch.ones(3), 1.0], r"'weight' is shaped \(3,\)"),
        ([1.0, 0.0], "'bias' must be above 0"),
        ({"weight": 1.0}, "no entry for the parameter 'bias'"),
        ({"weight": 1.0, "bais": 1.0}, "names 'bais'"),
    ],
)
def test_a_p0_that_does_not_fit_is_refused(p0, message):
    with pytest.raises(ValueError, match=message):
        ekf.GEKF(nn.Linear(2, 1), p0=p0)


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


# Ordinary input


def frame():
    rng = np.random.default_rng(0)
    table = {
        "a": rng.normal(size=200),
        "on": rng.random(200) > 0.5,
        "valve": rng.choice([-1, 1], 200),
    }
    return pd.DataFrame(table)


@pytest.mark.parametrize(
    "form", [lambda x: x, pd.DataFrame.convert_dtypes], ids=["mixed", "nullable"]
)
def test_fit_takes_frames_of_any_numeric_kind_and_a_series_of_targets(form):
    x, model = frame(), Calling(lambda x, f: f(x), nn.Linear(INPUTS, 1))
    fit(ekf.GEKF(model), form(x), form(x).a + x.on - x.valve, steps=60, validation=0.2)
    assert model.layers[0].weight[0].tolist() == pytest.approx([1, 1, -1], abs=0.05)


def test_a_missing_value_is_a_gap_and_a_column_of_text_is_named():
    x = frame().convert_dtypes()
    x.loc[0, "valve"] = pd.NA
    opt = ekf.GEKF(nn.Linear(INPUTS, 1))
    with warns_once("Skipped rows"):
        opt.update(x[:4], x[["a"]][:4])
    with pytest.raises(TypeError, match=r"columns \['kind'\] are not numeric"):
        opt.update(x.assign(kind="p"), x[["a"]])


class OwnGRU(nn.Module):
    def __init__(self, front=None):
        super().__init__()
        self.front, self.cell, self.head = (
            front or nn.Identity(),
            nn.GRU(1, 2, batch_first=True),
            nn.Linear(2, 1),
        )

    def forward(self, x, state=None):
        h, state = self.cell(self.front(x), state)
        return self.head(h), state


@pytest.mark.parametrize("make", [lambda: ekf.nn.StateSpace(1, 2, 1, 2), OwnGRU])
def test_a_plant_takes_integer_series_and_an_array_of_experiments(make):
    def trained(u, y):
        torch.manual_seed(0)
        model = make()
        fit(ekf.MultistreamEKF(model), u, y, steps=4, streams=2, trajectory=5)
        return weights(model)

    valve = frame().valve
    assert torch.equal(trained(valve, -valve), trained(1.0 * valve, -1.0 * valve))
    u = valve.to_numpy().reshape(4, 50, 1)
    assert torch.equal(trained(u, -u), trained(list(1.0 * u), list(-1.0 * u)))


def test_integers_stay_indices_for_a_model_that_embeds_them():
    u = torch.randint(40, (30,))
    opt = ekf.MultistreamEKF(OwnGRU(nn.Embedding(40, 1)))
    assert fit(opt, u, torch.randn(30), steps=2, streams=2).steps[-1] == 2


def test_fit_does_not_advise_itself():
    with pytest.raises(ValueError, match="a column for each") as caught:
        fit(ekf.MultistreamEKF(ekf.nn.RMLP("2-2R-1")), torch.randn(40), torch.randn(40))
    assert "ekf.fit" not in str(caught.value)


@each_static
def test_a_forward_that_takes_one_dict(case):
    x, y = case.batch(0, 12)
    batch = {"left": x[:, :1], "right": x[:, 1:]}
    plain = case.model()
    joining = Calling(
        lambda batch, f: f(torch.cat([batch["left"], batch["right"]], 1)), case.model()
    )
    for model, inputs in (plain, x), (joining, batch):
        opt = case.optimizer(model)
        fit(opt, inputs, y, steps=2, validation=(inputs, y), generator=torch.Generator())
        assert opt.predict(inputs)[0].shape == (12, OUTPUTS)
    torch.testing.assert_close(weights(plain), weights(joining))


def test_validation_on_a_model_that_differentiates_in_forward():
    def slope(t, f):
        t = t.clone().requires_grad_()
        return torch.autograd.grad(f(t).sum(), t, create_graph=True)[0]

    model, t = Calling(slope, mlp(1)), torch.linspace(-1, 1, 16)[:, None]
    history = fit(ekf.GEKF(model), t, t.cos(), validation=(t, t.cos()))
    assert min(history.validation) == pytest.approx(F.mse_loss(model(t), t.cos()).item(), rel=1e-4)
