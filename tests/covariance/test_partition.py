"""The blocks of less usual modules, read from the pattern of P after one step."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf


def assert_blocks(params, decoupling, expected):
    opt, expected = ekf.DEKF(params, decoupling, r=1.0), np.array(expected)
    opt.observe(torch.zeros(1), torch.ones(1), jacobian=torch.ones(1, len(expected)))
    opt.step()
    assert np.array_equal(opt.covariance() != 0, expected[:, None] == expected)


def rows(first, count, *widths):
    """Nodes `first`, `first` + 1, ... through parameters whose rows have these widths."""
    return [first + node for width in widths for node in range(count) for _ in range(width)]


MODULES = {
    "convolution": (lambda: nn.Conv1d(2, 3, 2), rows(0, 3, 4, 1)),
    "stacked": (lambda: nn.RNN(1, 2, 2), rows(0, 2, 1, 2, 1, 1) + rows(2, 2, 2, 2, 1, 1)),
    "bidirectional": (
        lambda: nn.RNN(1, 2, bidirectional=True),
        rows(0, 2, 1, 2, 1, 1) + rows(2, 2, 1, 2, 1, 1),
    ),
    "cell": (lambda: nn.LSTMCell(2, 1), rows(0, 4, 2, 1, 1, 1)),
    "no bias": (
        lambda: nn.Sequential(nn.Linear(2, 2, bias=False), nn.Linear(2, 2)),
        rows(0, 2, 2) + rows(2, 2, 2, 1),
    ),
}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("name", MODULES)
def test_nodes(name, named):
    make, expected = MODULES[name]
    assert_blocks(make() if named else make().parameters(), "node", expected)


@pytest.mark.parametrize("named", [True, False])
def test_each_layer_of_a_stacked_rnn_is_a_block(named):
    model = nn.RNN(1, 2, 2)
    assert_blocks(model if named else model.parameters(), "layer", [0] * 10 + [1] * 12)


def test_names_keep_a_norm_apart_from_the_layer_before_it():
    model = nn.Sequential(nn.Linear(1, 2), nn.LayerNorm(2))
    assert_blocks(model, "node", rows(0, 2, 1, 1) + rows(2, 2, 1, 1))


def test_a_parametrized_weight_stays_with_its_bias():
    assert_blocks(
        nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)), "node", rows(0, 2, 1, 1, 3)
    )


def test_the_default_is_groups_if_there_are_several():
    model = nn.Linear(2, 2)
    assert_blocks([{"params": [p]} for p in model.parameters()], None, [0, 0, 0, 0, 1, 1])
    assert_blocks([{"params": model.parameters()}], None, rows(0, 2, 2, 1))
