"""Every optimizer and form on both backends, and the means to compare their states."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from torch_ekf.optim.torch_layout import unpack

INPUTS, OUTPUTS = 3, 2

OPTIMIZERS = {
    "gekf": (ekf.GEKF, {}),
    "gekf-square-root": (ekf.GEKF, {"form": "square_root"}),
    "gekf-sequential": (ekf.GEKF, {"form": "sequential", "shuffle": True}),
    "dekf": (ekf.DEKF, {"decoupling": "node"}),
    "dekf-square-root": (ekf.DEKF, {"decoupling": "layer", "form": "square_root"}),
    "dekf-sequential": (ekf.DEKF, {"decoupling": 5, "form": "sequential"}),
    "dead-zone": (ekf.DeadZoneEKF, {"noise_bound": 0.01}),
    "fuzzy": (ekf.FuzzyEKF, {}),
    "low-rank": (ekf.LowRankEKF, {"rank": 4}),
    "bounded": (ekf.KalmanOptimizer, {"weight_limit": 5.0, "forgetting": 0.99}),
    "rtrl": (ekf.MultistreamEKF, {"derivatives": "rtrl", "estimate_state": False}),
    "rtrl-state": (ekf.MultistreamEKF, {"estimate_state": True, "decoupling": "node"}),
    "bptt": (ekf.MultistreamEKF, {"derivatives": "bptt", "depth": 3}),
}


@dataclass(frozen=True)
class Case:
    name: str
    backend: str  # "auto" takes the kernels for the table's models, and test_loops checks that
    kind: type = field(repr=False)
    options: dict = field(repr=False)

    @property
    def recurrent(self):
        return self.kind is ekf.MultistreamEKF

    def on(self, backend):
        return Case(self.name, backend, self.kind, self.options)

    def model(self, seed=0, hidden=3):
        """The weights depend on the seed alone, not on how the layers initialise themselves."""
        if self.recurrent:
            model = ekf.nn.RMLP(f"{INPUTS}-{hidden}R-{OUTPUTS}")
        else:
            model = nn.Sequential(nn.Linear(INPUTS, hidden), nn.Tanh(), nn.Linear(hidden, OUTPUTS))
        generator = torch.Generator().manual_seed(seed)
        for p in model.parameters():
            p.detach().copy_(torch.rand(p.shape, generator=generator) - 0.5)
        return model

    def optimizer(self, params, **changes):
        options = {"p0": 0.1, "r": 0.1, "q": 1e-4, "backend": self.backend, **self.options}
        if self.recurrent:
            options["priming"] = 0
        return self.kind(params, **{**options, **changes})

    def build(self, seed=0, **changes):
        model = self.model(seed)
        return model, self.optimizer(model, **changes)

    def batch(self, seed, samples=4, time=1):
        shape = (samples, time) if self.recurrent else (samples,)
        x = 2 * torch.rand(*shape, INPUTS, generator=torch.Generator().manual_seed(seed)) - 1
        return x, (x[..., :OUTPUTS] + x[..., -1:]).sin()

    def update(self, opt, x, y, **options):
        """A recurrent model goes on from its carried state."""
        if self.recurrent:
            options.setdefault("reset", False)
        return opt.update(x, y, **options)

    def train(self, opt, seeds, **sizes):
        return [float(self.update(opt, *self.batch(seed, **sizes))) for seed in seeds]

    def output(self, model, x):
        return model(x)[0] if self.recurrent else model(x)


CASES = [
    Case(name, backend, *entry)
    for name, entry in OPTIMIZERS.items()
    for backend in ("torch", "auto")
]


def over(keep=lambda case: True):
    """Run a test for each `case` of the table that `keep` accepts."""
    cases = [case for case in CASES if keep(case)]
    return pytest.mark.parametrize("case", cases, ids=lambda case: f"{case.name}-{case.backend}")


def named(*names):
    assert set(names) <= set(OPTIMIZERS)
    return over(lambda case: case.name in names)


every = over()
static = over(lambda case: not case.recurrent)
recurrent = over(lambda case: case.recurrent)
each_optimizer = over(lambda case: case.backend == "auto")


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def leaves(value, path=""):
    """A nest of dicts and lists as (path, leaf) pairs."""
    for key, part in value.items() if type(value) is dict else enumerate(value):
        if type(part) in (dict, list, tuple):
            yield from leaves(part, f"{path}/{key}")
        else:
            yield f"{path}/{key}", part


def contents(opt):
    """A checkpoint by its parts, without the layout around them. It loads as it is."""
    return unpack(opt.state_dict())


def snapshot(model, opt, without=()):
    """The weights and the optimizer's whole state. Two are equal only if every bit is."""
    state = {"weights": weights(model), **contents(opt)}
    return {
        path: leaf.numpy().tobytes() if type(leaf) is torch.Tensor else leaf
        for path, leaf in leaves({k: v for k, v in state.items() if k not in without})
    }


def assert_healthy(model, opt):
    """Everything is finite, and P is symmetric and positive semi-definite to rounding."""
    for path, leaf in leaves({"weights": weights(model), **contents(opt)}):
        if isinstance(leaf, (torch.Tensor, float)):
            assert np.isfinite(np.asarray(leaf)).all(), path
    P = opt.covariance()
    assert torch.equal(P, P.T)
    values = torch.linalg.eigvalsh(P.double())
    assert values[0] >= -len(P) * torch.finfo(P.dtype).eps * values[-1]


def assert_same_filter(one, other, tolerance=1e-6):
    """Two (model, optimizer) pairs have the same weights and P."""
    options = {"atol": tolerance, "rtol": tolerance, "check_dtype": False}
    torch.testing.assert_close(weights(one[0]), weights(other[0]), **options)
    torch.testing.assert_close(one[1].covariance(), other[1].covariance(), **options)
