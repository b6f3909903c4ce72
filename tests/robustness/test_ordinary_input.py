"""Ordinary data and models, which must be accepted and trained rightly."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.ordinary import Calling, each_static, fit, mlp, warns_once
from tests.robustness.table import INPUTS, OUTPUTS, weights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The model's free run")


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
