"""`compile=True`, with stand-ins for a compiler that would take a minute."""

import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.oracles import filters
from tests.oracles.harness import NOISE, batches, follow, mlp, weights


class WithoutKernel(nn.Sequential):
    pass


def train():
    model = WithoutKernel(*mlp())
    opt = ekf.GEKF(model, compile=True, **NOISE)
    follow(model, opt, filters.Kalman(weights(model), **NOISE), batches(5, 3))


def compiler(monkeypatch, works_for):
    """Install a `torch.compile` whose result fails after that many calls. Returns the calls."""
    calls = []

    def compile_(function, **options):
        def compiled(*arguments):
            calls.append(1)
            if len(calls) > works_for:
                raise RuntimeError("no C++ compiler was found")
            return function(*arguments)

        return compiled

    monkeypatch.setattr(torch, "compile", compile_)
    return calls


@pytest.mark.filterwarnings("error:compile=True")
def test_the_compiled_function_gives_every_jacobian(monkeypatch):
    calls = compiler(monkeypatch, works_for=100)
    train()
    assert len(calls) == 5


@pytest.mark.parametrize("works_for", [0, 2])  # a new batch size can make it compile again
def test_a_failure_to_compile_warns_once_and_trains_all_the_same(works_for, monkeypatch):
    calls = compiler(monkeypatch, works_for)
    with pytest.warns(RuntimeWarning, match="compile=True has no effect.*compiler") as caught:
        train()
    assert (len(caught), len(calls)) == (1, works_for + 1)


def test_a_platform_that_has_no_torch_compile(monkeypatch):
    def refuse(function, **options):
        raise RuntimeError("torch.compile is not supported on this Python")

    monkeypatch.setattr(torch, "compile", refuse)
    with pytest.warns(RuntimeWarning, match="compile=True has no effect"):
        train()


def test_a_module_that_has_a_kernel_is_not_compiled(monkeypatch):
    calls, opt = compiler(monkeypatch, works_for=0), ekf.GEKF(mlp(), compile=True)
    opt.update(torch.ones(2, 3), torch.ones(2, 2))
    assert (opt.backend, calls) == ("numba", [])
