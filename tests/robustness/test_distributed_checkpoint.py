"""Saving and resuming through `torch.distributed.checkpoint` is exact."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_state_dict,
)

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.table import snapshot

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
DEFAULTS = {"p0": None, "r": None, "q": None}


def save(model, optimizers, folder, **options):
    both = get_state_dict(model, optimizers, options=StateDictOptions(**options))
    dcp.save(dict(zip(("model", "optimizer"), both, strict=True)), checkpoint_id=folder)


def load(model, optimizers, folder, **options):
    options = StateDictOptions(**options)
    both = get_state_dict(model, optimizers, options=options)
    state = dict(zip(("model", "optimizer"), both, strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model,
        optimizers,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=options,
    )


@pytest.mark.parametrize("way", ["by name", "stateful"])
@table.each_optimizer
def test_a_fresh_optimizer_resumes_bit_for_bit(case, way, tmp_path):
    (model, opt), (twin, resumed) = (case.build(seed, **DEFAULTS) for seed in (0, 1))
    case.train(opt, range(3), time=2)
    opt.param_groups[0]["lr"] = 0.5
    if not case.recurrent:
        x, y = case.batch(9)
        opt.observe(model(x), y)
    if way == "by name":
        save(model, opt, tmp_path)
        load(twin, resumed, tmp_path)
    else:
        dcp.save({"model": model, "optimizer": opt}, checkpoint_id=tmp_path)
        dcp.load({"model": twin, "optimizer": resumed}, checkpoint_id=tmp_path)
    assert case.train(opt, range(3, 6)) == case.train(resumed, range(3, 6))
    assert snapshot(model, opt) == snapshot(twin, resumed)


@table.each_optimizer
def test_asking_for_the_state_changes_nothing(case):
    model, opt = case.build()
    before = snapshot(model, opt)
    get_optimizer_state_dict(model, opt)
    assert snapshot(model, opt) == before
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("options", [{}, {"full_state_dict": True, "cpu_offload": True}])
def test_beside_adam_with_groups_and_a_frozen_parameter(options, tmp_path):
    def build(seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 2))
        model[1].weight.requires_grad_(False)
        groups = [
            {"params": model[1].parameters(), "p0": "relative"},
            {"params": model[2].parameters(), "q": ekf.MaxLikelihoodQ(1e-4, window=2)},
        ]
        return model, [torch.optim.Adam(model[0].parameters()), ekf.DEKF(groups, r=ekf.RobustR())]

    def train(model, optimizers):
        for x, y in map(table.CASES[0].batch, range(3)):
            optimizers[1].observe(model(x), y).backward()
            for each in optimizers:
                each.step()
                each.zero_grad()
        return snapshot(model, optimizers[1])

    first, second = build(0), build(1)
    train(*first)
    save(*first, tmp_path, **options)
    load(*second, tmp_path, **options)
    assert train(*first) == train(*second)
