"""Data and parameters in the user's own units."""

import copy
import warnings

import pandas as pd
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.ordinary import DEFAULTS, RAW, fit, mlp
from tests.robustness.table import weights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The model's free run")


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
