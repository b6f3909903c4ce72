"""Through the optimizers, a model that changes in mid-training trains as on the tensor engine."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness.modules import Custom
from tests.robustness.table import assert_same_filter

GAIN, DETACHED, OFFSET = 1.0, False, 0.0


class Static(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.outer = nn.Linear(2, 2), nn.Linear(2, 2)
        self.leak, self.table = 0.5, np.ones(1)
        self.register_buffer("shift", torch.zeros(2))

    def forward(self, x):
        h = GAIN * self.inner(x + self.shift).tanh() * self.table[0]
        h = h + OFFSET if OFFSET and h.max() > -9 else h
        return self.outer(h.detach() if DETACHED else h) + self.leak * h


class Recurrent(Static):
    def forward(self, x, state=None):
        state, outputs = x.new_zeros(len(x), 2) if state is None else state, []
        for u in x.unbind(1):
            state = super().forward(u + state / 2)
            outputs.append(state)
        return torch.stack(outputs, 1), state


CHANGES = {
    "attribute": lambda m, p: setattr(m, "leak", 0.2),
    "array": lambda m, p: m.table.fill(0.7),
    "buffer": lambda m, p: m.shift.add_(0.3),
    "global": lambda m, p: p.setitem(globals(), "GAIN", 0.6),
    "global-of-the-slope": lambda m, p: p.setitem(globals(), "DETACHED", True),
    "branch": lambda m, p: p.setitem(globals(), "OFFSET", 0.1),
    "hook": lambda m, p: m.inner.register_forward_hook(lambda *a: 2 * a[2]),
}
UNTRACEABLE = ("branch", "hook")
KINDS = {
    "static": (Static, ekf.GEKF, {}, (3, 2)),
    "rtrl": (Recurrent, ekf.MultistreamEKF, {"priming": 0}, (3, 2, 2)),
    "bptt": (Recurrent, ekf.MultistreamEKF, {"priming": 0, "derivatives": "bptt"}, (3, 2, 2)),
}


def twins(kind):
    make, optimizer, options, _ = KINDS[kind]
    model = make().double()
    pairs = (model, "auto"), (copy.deepcopy(model), "torch")
    return [(m, optimizer(m, r=0.5, q=0.0, backend=backend, **options)) for m, backend in pairs]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
def test_update_and_predict_follow_a_change(kind, change, monkeypatch):
    pairs, (x, y) = twins(kind), torch.randn(2, *KINDS[kind][3]).double()
    (_, taped), (_, reference) = pairs
    for _ in range(2):
        taped.update(x, y)
        reference.update(x, y)
    taped.predict(x)
    assert taped.backend == "numba"
    for model, opt in pairs:
        CHANGES[change](model, monkeypatch)
        opt.update(x, y)
    assert taped.backend == ("torch" if change in UNTRACEABLE else "numba")
    assert_same_filter(*pairs, tolerance=1e-9)
    torch.testing.assert_close(taped.predict(x), reference.predict(x))


@pytest.mark.filterwarnings("ignore:The model's free run")
@pytest.mark.parametrize("change", ["array", "global"])
@pytest.mark.parametrize("kind", ["static", "rtrl"])
def test_fit_follows_a_change_that_its_callback_makes(kind, change, monkeypatch):
    pairs, (x, y), curves = twins(kind), torch.randn(2, 24, 2).double(), []
    for model, opt in pairs:
        with monkeypatch.context() as patch:
            history = ekf.fit(
                opt,
                x,
                y,
                steps=6,
                **({} if kind == "static" else {"streams": 2, "trajectory": 2}),
                validation=(x, y),
                callback=lambda _, model=model, patch=patch: CHANGES[change](model, patch) and None,
                progress=False,
                generator=torch.Generator().manual_seed(0),
            )
        curves.append(history.validation)
    assert pairs[0][1].backend == "numba"
    np.testing.assert_allclose(*curves, rtol=1e-6)
    assert_same_filter(*pairs, tolerance=1e-9)


def test_a_model_that_changes_at_every_step_is_still_right():
    pairs, (x, y) = twins("static"), torch.randn(2, 20, 1, 2).double()
    for model, opt in pairs:
        for step in range(20):
            model.leak = 1 / (1 + step)
            opt.update(x[step], y[step])
    assert_same_filter(*pairs, tolerance=1e-9)


def test_an_argument_that_changes_inside_is_followed():
    model = Custom(lambda m, x, options: m.net(x) * options.net, net=nn.Linear(2, 1))
    opt, options, x = ekf.GEKF(model), SimpleNamespace(net=1.0), torch.randn(3, 2)
    for options.net in (1.0, 1.0, 2.0):
        expected = model(x, options).square().mean()
        torch.testing.assert_close(opt.update((x, options), torch.zeros(3, 1)), expected)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_model_that_squeezes_a_single_sample_stays_on_its_tape(outputs):
    model = Custom(lambda m, x: m.net(x).squeeze(), net=nn.Linear(2, outputs)).double()
    pairs = [
        (m, ekf.GEKF(m, backend=b)) for m, b in ((model, "auto"), (copy.deepcopy(model), "torch"))
    ]
    for samples in (1, 3, 1, 1):
        x, y = torch.randn(samples, 2).double(), torch.randn(samples, outputs).squeeze()
        for _, opt in pairs:
            opt.update(x, y)
        assert pairs[0][1].backend == "numba"
    assert_same_filter(*pairs, tolerance=1e-9)
    torch.testing.assert_close(*(opt.predict(x) for _, opt in pairs))


def test_a_copied_optimizer_trains_its_own_model():
    (original, reference), (x, y) = twins("static"), torch.randn(2, 3, 2).double()
    for _, opt in (original, reference):
        opt.update(x, y)
    twin = copy.deepcopy(original)
    original[0].inner.weight.data.zero_()
    for _, opt in (twin, reference):
        opt.update(x, y)
    assert_same_filter(twin, reference, tolerance=1e-9)
