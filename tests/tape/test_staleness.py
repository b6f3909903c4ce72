"""A tape is refused if it could be wrong, and is given up as soon as it is."""

import copy
import os
import random
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from tests.robustness.modules import Custom, Doubled, mlp, vectors
from tests.tape.autograd import assert_static, tape_of
from torch_ekf.cpu.tape import TapedModel, Untraceable
from torch_ekf.jacobian.tape.closed import is_closed

GAIN, DETACHED, CALLS = 2.0, False, 0
SETTINGS = {"shift": 0.1, "unread": 0}


class Clipped(torch.autograd.Function):
    """Its backward pass is the true one but for large gradients, so a check would pass it."""

    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, grad):
        return grad.clamp(-100, 100)


def _count(m, x):
    global CALLS  # noqa: PLW0603
    CALLS += 1
    return m.net(x)


def _swallow(m, x):
    try:
        return m.net(x) * (1 + (x.max().item() > 50))
    except Exception:
        return m.net(x)


def _clip_unseen(m, x):
    y = m.net(x)
    y.data.clamp_(-50, 50)
    return y


def _hook(m, x):
    y = m.net(x)
    if y.requires_grad:
        y.register_hook(lambda grad: grad.clamp(-100, 100))
    return y


def _assign(m, x):
    m.net[0].bias.data = m.net[0].bias.data.clamp(-50, 50)
    return m.net(x)


UNTRUE = {
    "branch": (lambda m, x: m.net(x if x.max() < 50 else -x), "branch"),
    "branch-on-a-weight": (lambda m, x: m.net(x) * float(m.net[0].bias[0].detach()), "branch"),
    "branch-in-numpy": (lambda m, x: m.net(x if x.numpy().max() < 50 else -x), "branch"),
    "branch-on-a-list": (lambda m, x: m.net(x if x.tolist()[0][0] < 50 else -x), "branch"),
    "rebuilt": (lambda m, x: m.net(x) @ torch.tensor([m.count, m.count]), "branch"),
    "swallowed": (_swallow, "branch"),
    "selection": (lambda m, x: m.net(x[x[:, 0] < 50]), "branch"),
    "noise": (lambda m, x: m.net(x + 0 * torch.randn_like(x)), "random"),
    "python-random": (lambda m, x: m.net(x if random.random() < 2 else -x), "random"),
    "numpy-random": (lambda m, x: m.net(x if np.random.rand() < 2 else -x), "random"),
    "custom-backward": (lambda m, x: Clipped.apply(m.net(x)), "backward pass"),
    "gradient-hook": (_hook, "register_hook"),
    "unseen-clip": (_clip_unseen, "unseen by autograd"),
    "earlier-samples": (lambda m, x: m.net(x + 1e-30 * x.cumsum(0)), "other samples"),
    "later-samples": (lambda m, x: m.net(x + 1e-30 * x[-1]), "other samples"),
    "batch-size": (lambda m, x: m.net(x) / len(x), "size of the batch"),
    "place-in-batch": (lambda m, x: m.net(x) + torch.arange(len(x))[:, None], "size of the batch"),
    "fixed-batch": (lambda m, x: m.net(x.view(5, 3)), "failed when traced"),
    "grad-mode": (lambda m, x: m.net(x) * (1 + torch.is_grad_enabled()), "no gradients"),
    "buffer": (lambda m, x: m.net(x) + 0 * m.count.add_(1), "buffers"),
    "assigned-data": (_assign, "data"),
    "log": (lambda m, x: m.log.append(len(x)) or m.net(x), "attribute"),
    "global-counter": (_count, "global"),
    "half": (lambda m, x: m.net(x).half(), "float16"),
}


@pytest.mark.parametrize("name", UNTRUE)
def test_what_a_tape_cannot_hold_is_refused_without_a_trace(name):
    run, reason = UNTRUE[name]
    model, x = Custom(run, net=mlp(), log=[]).double(), vectors(5)
    model.register_buffer("count", torch.zeros(()).double())

    def everything():
        generators = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2]
        tensors = [
            (t.data_ptr(), t.tolist(), t.grad) for t in model.state_dict(keep_vars=True).values()
        ]
        return generators, tensors, [*model.log], CALLS, torch.backends.mkldnn.enabled

    before = everything()
    with pytest.raises(Untraceable, match=reason):
        tape_of(model, x)
    assert everything() == before


def test_the_models_own_error_passes_through():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        tape_of(mlp(), torch.zeros(2, 4))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_model_is_refused():
    with pytest.raises(Untraceable, match="scripted"):
        tape_of(torch.jit.script(mlp()), torch.zeros(2, 3))


def test_a_wide_network_is_taped_only_if_it_is_trained():
    model, x = nn.Sequential(nn.Linear(600, 600), nn.Tanh(), nn.Linear(600, 1)), torch.ones(1, 600)
    assert tape_of(model, x).columns == 361_201
    with pytest.raises(Untraceable, match="not trained"):
        TapedModel.static(model, list(model[2].parameters()), model, [x])


class Tuned(nn.Module):
    """Reads Python state of every kind."""

    power = 2

    def __init__(self):
        super().__init__()
        self.net, self.scale, self.gains = mlp(nn.LeakyReLU(0.1)), 0.5, [1.0, 2.0]
        self.options, self.table = SimpleNamespace(offset=0.2), np.array([1.0, 2.0])
        self.plain = torch.ones(2).double()
        self.register_buffer("mean", torch.zeros(3))
        self.register_buffer("order", torch.tensor([2, 0, 1]))

    def finish(self, y):
        return (y.detach() if DETACHED else y) * y * GAIN + SETTINGS["shift"]

    def forward(self, x):
        y = self.net(x[:, self.order] - self.mean) * self.scale * self.gains[1] * self.plain
        return self.finish(y) ** self.power + self.options.offset + self.table[0]


CHANGES = {
    "attribute": lambda m, p: p.setattr(m, "scale", 0.5000001),
    "childs-attribute": lambda m, p: p.setattr(m.net[1], "negative_slope", 0.3),
    "list": lambda m, p: m.gains.reverse(),
    "options": lambda m, p: p.setattr(m.options, "offset", 0.3),
    "class-attribute": lambda m, p: p.setattr(Tuned, "power", 3),
    "method": lambda m, p: p.setattr(Tuned, "finish", lambda self, y: y),
    "library-method": lambda m, p: p.setattr(nn.LeakyReLU, "forward", lambda self, y: y),
    "global": lambda m, p: p.setitem(globals(), "GAIN", 2.0000001),
    "global-of-the-slope": lambda m, p: p.setitem(globals(), "DETACHED", True),
    "global-dictionary": lambda m, p: p.setitem(SETTINGS, "shift", 0.2),
    "mode": lambda m, p: m.eval(),
    "child": lambda m, p: m.net.__setitem__(1, nn.Tanh()),
    "class": lambda m, p: p.setattr(m.net, "__class__", Doubled),
    "hook": lambda m, p: m.net[0].register_forward_hook(lambda *a: None),
    "gradient-hook": lambda m, p: m.net[0].bias.register_hook(torch.neg),
    "frozen": lambda m, p: m.net[0].bias.requires_grad_(False),
    "parameter": lambda m, p: p.setattr(m.net[0], "bias", copy.deepcopy(m.net[0].bias)),
    "storage": lambda m, p: setattr(m.net[0].bias, "data", m.net[0].bias.data.clone()),
    "strides": lambda m, p: setattr(m.net[0].weight, "data", m.net[0].weight.data.T),
    "shared-memory": lambda m, p: m.share_memory(),
    "dtype": lambda m, p: m.float(),
    "buffer": lambda m, p: setattr(m, "mean", m.mean + 1),
    "plain-tensor": lambda m, p: setattr(m, "plain", m.plain + 1),
    "indices": lambda m, p: m.order.data.copy_(torch.tensor([0, 1, 2])),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen_before_the_next_call(name, monkeypatch):
    model = Tuned().double()
    taped = tape_of(model, vectors(2))
    assert taped.is_current()
    CHANGES[name](model, monkeypatch)
    assert not taped.is_current()


def test_a_change_that_was_undone_hides_no_later_one():
    model = Tuned().double()
    taped = tape_of(model, vectors(2))
    model.eval().train()
    with torch.autocast("cpu"):
        assert taped.is_current()
    model.scale = 0.7
    assert not taped.is_current()
    assert not taped.is_current()


def test_a_method_that_a_subclass_comes_to_override_is_watched():
    class Heir(Tuned):
        pass

    taped = tape_of(Heir(), torch.ones(1, 3))
    Heir.finish = lambda self, y: y
    assert not taped.is_current()


def test_a_variable_of_a_closure_is_watched():
    gain = 1.0
    taped = tape_of(Custom(lambda m, x: gain * m.net(x), net=mlp()), torch.ones(1, 3))
    assert taped.is_current()
    gain = 2.0
    assert not taped.is_current()


def test_a_global_is_watched_in_any_method_of_a_child(monkeypatch):
    model = Custom(lambda m, x: m.part.finish(x), part=Tuned())
    monkeypatch.setattr(Tuned, "forward", lambda self, x: x)
    taped = tape_of(model, torch.ones(1, 3))
    monkeypatch.setitem(globals(), "DETACHED", True)
    assert not taped.is_current()


def test_new_values_need_no_new_tape(monkeypatch):
    model, x = Tuned().double(), vectors(3)
    taped = tape_of(model, x)
    for tensor in (model.mean, model.plain, *model.parameters()):
        tensor.data.add_(0.3)
    model.scale = float("0.5")
    monkeypatch.setitem(SETTINGS, "unread", 1)
    assert taped.is_current()
    assert taped.agrees(x)
    assert_static(taped, model, x)


@pytest.mark.parametrize(("dtype", "change"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_what_cannot_be_watched_shows_in_the_outputs(dtype, change):
    model, x = Tuned().to(dtype), vectors(20).to(dtype)
    taped = tape_of(model, x)
    x[-1, 0], x[-2, 1] = torch.nan, torch.inf
    assert taped.agrees(x)
    model.table[0] += change
    assert taped.is_current()
    assert not taped.agrees(x)


def test_a_rule_for_large_batches_shows_in_the_outputs():
    model = Custom(lambda m, x: m.net(x) * (1 + (len(x) > 20)), net=mlp())
    taped = TapedModel.static(model, [], model, [torch.ones(1, 3)], plain=True)
    assert taped.agrees(torch.randn(20, 3))
    assert not taped.agrees(torch.randn(21, 3))


def _imports(m, x):
    from os import times

    return x * times()[0]


class Indexed(Custom):
    def __getitem__(self, _):
        return time.time()


class Clocked(nn.Tanh):
    def now(self):
        return time.time()


OPEN = {
    "array": lambda: Custom(lambda m, x: x * m.table[0], table=np.ones(1)),
    "object": lambda: Custom(lambda m, x: x * m.options.run, options=SimpleNamespace(run=1)),
    "nested": lambda: Custom(lambda m, x: x * m.gains[0][0], gains=([1.0],)),
    "dictionary": lambda: Custom(lambda m, x: x * SETTINGS[m.key], key="shift"),
    "clock": lambda: Custom(lambda m, x: x * time.time()),
    "environment": lambda: Custom(lambda m, x: x * len(os.environ)),
    "import": lambda: Custom(_imports),
    "by-name": lambda: Custom(lambda m, x: x * globals()["GAIN"]),
    "default": lambda: Custom(lambda m, x, gains=[1.0]: x * gains[0]),
    "partial": lambda: Custom(partial(lambda options, m, x: x * options["shift"], SETTINGS)),
    "torchs-state": lambda: Custom(lambda m, x: x * torch.get_num_threads()),
    "gradient": lambda: Custom(lambda m, x: x * m.w.grad, w=nn.Parameter(torch.ones(1))),
    "special-method": lambda: Indexed(lambda m, x: x * m[0]),
    "method-in-a-list": lambda: Custom(
        lambda m, x: x * m.all[0].now(), all=nn.ModuleList([Clocked()])
    ),
    "activation": lambda: nn.TransformerEncoderLayer(2, 1, 2, activation=lambda x: x * time.time()),
    "outside-module": lambda: Custom(lambda m, x: m.others[0](x), others=[nn.LeakyReLU()]),
}


@pytest.mark.parametrize("name", OPEN)
def test_a_model_that_reads_what_is_not_watched_is_not_closed(name):
    assert not is_closed(OPEN[name]())


def test_a_closed_model_runs_only_on_a_new_size_of_batch(monkeypatch):
    model, sizes = Custom(lambda m, x: GAIN * torch.tanh(m.net(x)).sum(1), net=mlp()), []

    def call(x):
        sizes.append(len(x))
        return model(x)

    taped = TapedModel.static(model, [], call, [torch.ones(1, 3)], plain=True)
    sizes.clear()
    assert all(taped.agrees(torch.randn(size, 3)) for size in (4, 4, 5, 4, 5))
    assert sizes == [4, 5]
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert not taped.is_current()


def test_rounding_is_no_false_alarm():
    model = Custom(lambda m, x: (m.net(x) + m.large) - m.large, net=mlp(), large=torch.zeros(()))
    taped = tape_of(model, torch.ones(1, 3))
    model.large.fill_(1000)
    assert all(taped.agrees(torch.randn(8, 3)) for _ in range(5))


def test_a_tape_cannot_be_copied_with_its_addresses():
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(tape_of(mlp(), torch.ones(1, 3)))
