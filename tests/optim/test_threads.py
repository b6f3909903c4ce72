"""SciPy's threads and torch's must not spin at the same time."""

import torch
from torch import nn

import torch_ekf as ekf
from torch_ekf.cpu import blas


def test_a_large_update_takes_two_threads_and_an_observed_step_takes_one(monkeypatch):
    model, x, y = nn.Linear(200, 1), torch.randn(128, 200), torch.randn(128, 1)
    opt, asked = ekf.GEKF(model, p0=0.1), []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(blas, "use_threads", lambda count: asked.append(count) or [])
    opt.update(x, y)
    opt.observe(model(x), y)
    opt.step()
    assert asked == [2, 1]
