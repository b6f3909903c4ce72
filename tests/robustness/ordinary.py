"""What the tests of ordinary use share."""

from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness import table

RAW = torch.tensor([1013.0, 0.0, 0.0])
each_static = table.over(lambda case: case.backend == "auto" and not case.recurrent)
DEFAULTS = {"p0": None, "r": None, "q": None}


@contextmanager
def warns_once(match):
    with pytest.warns(RuntimeWarning, match=match) as caught:
        yield caught
    assert len(caught) == 1
    assert Path(caught[0].filename).parent == Path(__file__).parent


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
