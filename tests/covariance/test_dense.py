"""The deferred downdates of a dense P, and the order of the sequential form."""

from itertools import cycle, permutations

import numpy as np
import pytest
import torch

import torch_ekf as ekf
from tests.oracles import filters, networks
from tests.oracles.forms import pair
from tests.oracles.harness import (
    NOISE,
    assert_agree,
    backends,
    batches,
    follow,
    linearize,
    mlp,
    oracle_step,
    update,
    weights,
)
from torch_ekf.filter.covariance import dense, panels


@pytest.fixture
def small_panels(monkeypatch):
    monkeypatch.setattr(dense, "_QUEUED_FROM", 100)
    monkeypatch.setattr(panels, "_NUMBERS", 1500)


@backends
@pytest.mark.usefixtures("small_panels")
@pytest.mark.parametrize("threads", [[1], [2], [1, 1, 2]], ids=str)
@pytest.mark.parametrize(
    ("steps", "sizes"), [(70, [1]), (16, [1, 30, 1, 1, 32, 5, 33, 70])], ids=["rows", "batches"]
)
def test_held_downdates_survive_several_flushes(steps, sizes, threads, backend, monkeypatch):
    model, rng = mlp(140, 1), np.random.default_rng(0)  # wide enough for the longest queue
    opt = ekf.GEKF(model, backend=backend, **NOISE)
    oracle = filters.Kalman(weights(model), **NOISE)
    for size, count in zip(np.resize(sizes, steps), cycle(threads)):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: int(count))
        x, y = rng.normal(size=(size, 140)), rng.normal(size=(size, 1))
        H = np.c_[x, np.ones(size)]
        update(opt, x, y)
        oracle.step(y - H @ oracle.w[:, None], H)
    assert_agree(model, opt, oracle)


@pytest.mark.usefixtures("small_panels")
def test_a_large_p_keeps_one_triangle_and_reading_it_changes_no_bit():
    results = []
    for read in (False, True):
        torch.manual_seed(0)
        model = torch.nn.Linear(140, 1).double()
        opt = ekf.GEKF(model, backend="torch", **NOISE)
        for size in [1, 33] * 4:
            opt.update(torch.randn(size, 140).double(), torch.randn(size, 1).double())
            if read:
                opt.state_dict()
        P = opt._core.filter.state.covariance
        assert read or not P.lower[0, -1]
        results.append(opt.covariance())
    assert torch.equal(*results)


@backends
def test_shuffling_changes_nothing_for_one_block(backend):
    model = mlp()
    opt = ekf.GEKF(model, form="sequential", shuffle=True, backend=backend, **NOISE)
    data = [(x, y, 0.5 + abs(y)) for x, y in batches(5, 3)]
    follow(model, opt, filters.Kalman(weights(model), **NOISE), data)


@backends
def test_shuffling_takes_the_rows_of_a_decoupled_filter_in_changing_orders(backend):
    widths = (3, 3, 1)
    model, blocks, taken = mlp(*widths), networks.mlp_blocks("node", *widths), set()
    opt = ekf.DEKF(model, "node", form="sequential", shuffle=True, backend=backend, **NOISE)
    for x, y in batches(8, 3, widths):
        w, P = weights(model), opt.covariance().numpy()
        (prediction, H), oracles = linearize(w, x, widths), {}
        update(opt, x, y)
        for order in permutations(range(3)):
            oracles[order] = filters.Sequential(w, blocks=blocks, **NOISE)
            oracles[order].P = P
            oracles[order].step((y - prediction)[list(order)], H[list(order)])
        best = min(oracles, key=lambda order: abs(oracles[order].w - weights(model)).max())
        assert_agree(model, opt, oracles[best])
        taken.add(best)
    assert len(taken) > 2


@backends
@pytest.mark.parametrize("form", ["dense", "nodes", "root", "low-rank"])
def test_a_long_run_does_not_drift_from_the_oracle(form, backend):
    model, opt, oracle = pair(form, backend)
    for batch in batches(50, 1):
        update(opt, *batch)
        oracle_step(oracle, *batch)
    assert_agree(model, opt, oracle)
