"""Meta and fake tensors have no values, so a step that runs on them reads none on the host."""

import copy
import io
import re
from contextlib import contextmanager, nullcontext
from functools import partial

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.nn.utils import parameters_to_vector
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_ekf as ekf
from benchmarks.speed import operators, workloads
from torch_ekf import _tensors
from torch_ekf._tensors import constant
from torch_ekf.jacobian import layout

REAL = ["cpu", *["cuda"] * torch.cuda.is_available()]
AWAY = ["meta", *REAL[1:]]
EXPLICIT = {"p0": 0.1, "r": 0.1, "q": 1e-6}
FILTERS = {
    "GEKF": ekf.GEKF,
    "DEKF": ekf.DEKF,
    "MultistreamEKF": ekf.MultistreamEKF,
    "BPTT": lambda m, **o: ekf.MultistreamEKF(m, derivatives="bptt", depth=2, **o),
}


def rmlp(device=None):
    with torch.device(device or "cpu"):
        return ekf.nn.RMLP("2-3R-2")


def mlp(device=None):
    with torch.device(device or "cpu"):
        return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))


def saved_tensors(opt):
    return [leaf for leaf in tree_leaves(opt.state_dict()) if isinstance(leaf, torch.Tensor)]


class Transfers(TorchDispatchMode):
    """Notes the operations that would make the host wait for a device, or copy to it."""

    def __init__(self):
        super().__init__()
        self.found, self.operations = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        tensors = [t for t in tree_leaves((args, kwargs, out)) if isinstance(t, torch.Tensor)]
        places = {t.device.type for t in tensors if t.ndim or name in ("_to_copy", "copy_")}
        waits = name in ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal")
        if len(places) > 1 or (waits and any(not t.is_cpu for t in tensors)):
            self.found.append(name)
        self.operations += 1
        return out


def test_the_watcher_sees_a_copy_from_the_host():
    with Transfers() as transfers:
        torch.ones(2).to("meta")
    assert transfers.found == ["_to_copy"]


def test_a_default_step_on_one_sample_takes_at_most_ninety_operators():
    model = nn.Sequential(nn.Linear(8, 15), nn.Tanh(), nn.Linear(15, 1)).to("meta")
    assert operators._count(workloads.update(ekf.GEKF(model))) <= 90


def test_a_constant_that_was_only_traced_is_not_kept():
    reference = torch.zeros(())
    with FakeTensorMode(allow_non_fake_inputs=True):
        constant(reference, 2.5, 7.5)
    assert constant(reference, 2.5, 7.5).tolist() == [2.5, 7.5]
    assert constant(reference, 2.5, 7.5) is constant(reference, 2.5, 7.5)


def relabel(tree, old, new):
    for leaf in tree_leaves(tree):
        if isinstance(leaf, FakeTensor) and leaf.fake_device.type == old:
            leaf.fake_device = torch.device(new)


class WithoutDeviceGuard(TorchFunctionMode):
    """Indexing and a few other methods ask for CUDA's device guard, which needs a CUDA
    build and a driver. For the length of such a call, the fake tensors pose as meta tensors."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ == "_set_grad_enabled":
            return function(*args)
        with torch.no_grad():  # autograd needs the guard too, and without it aborts the process
            return self.call(function, args, kwargs)

    def call(self, function, args, kwargs):
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError as error:
            if not re.search("not linked with support for cuda|driver", str(error)):
                raise
        relabel((args, kwargs), "cuda", "meta")
        out = function(*args, **(kwargs or {}))
        relabel((args, kwargs, out), "meta", "cuda:0")
        return out


@contextmanager
def fake_cuda():
    with FakeTensorMode(), WithoutDeviceGuard():
        yield


def assert_steps_stay_on(device, make_model, make_filter, shape, observe=False):
    with fake_cuda() if device == "fake cuda" else nullcontext():
        device = device.removeprefix("fake ")
        model, x = make_model(device), torch.randn(shape, device=device)
        opt = make_filter(model)

        def step():
            if observe:
                opt.observe(model(x), x)
                opt.step()
            else:
                assert opt.update(x, x).device.type == device

        step()  # the first one may set up tables
        with Transfers() as transfers:
            step()
        assert transfers.operations > 20
        assert transfers.found == []
        assert {t.device.type for t in saved_tensors(opt)} == {device}
        assert {t.device.type for t in (opt.covariance(), *opt.predict(x))} == {device}


@pytest.mark.parametrize(
    ("model", "make", "shape"),
    [
        (mlp, ekf.GEKF, (2, 2)),
        (mlp, partial(ekf.DEKF, decoupling="layer"), (2, 2)),
        (rmlp, ekf.MultistreamEKF, (2, 1, 2)),
        (rmlp, partial(ekf.MultistreamEKF, decoupling="node"), (2, 1, 2)),
    ],
    ids=["GEKF", "DEKF", "MultistreamEKF", "MultistreamEKF by node"],
)
def test_a_step_on_fake_cuda_never_waits_for_the_device(model, make, shape):
    assert_steps_stay_on("fake cuda", model, make, shape)


@pytest.mark.parametrize("device", AWAY)
@pytest.mark.parametrize("name", FILTERS)
def test_a_step_on_an_rmlp_never_waits_for_the_device(name, device):
    assert_steps_stay_on(device, rmlp, FILTERS[name], (2, 3, 2))


@pytest.mark.parametrize("device", AWAY)
@pytest.mark.parametrize("name", ["GEKF", "DEKF"])
def test_a_static_step_never_waits_for_the_device(name, device):
    assert_steps_stay_on(device, mlp, FILTERS[name], (4, 2))


@pytest.mark.parametrize("device", AWAY)
def test_observe_never_waits_for_the_device(device):
    assert_steps_stay_on(device, mlp, ekf.GEKF, (4, 2), observe=True)


@pytest.mark.parametrize("device", AWAY)
@pytest.mark.parametrize(
    "options",
    [
        {"r": ekf.LyapunovR(), "q": ekf.MaxLikelihoodQ(1e-4, window=1)},
        {"r": ekf.RobustR(), "forgetting": 0.99},
        {"noise_bound": 0.1, "weight_limit": 5.0},
        {"form": "sequential", "shuffle": True},
        {"weight_decay": 0.1, "r": ekf.AnnealedR(1, 0.1, 5), "q": ekf.DecayingQ(1e-4)},
        {"form": "square_root"},
        {"cost": "cross_entropy"},
    ],
    ids=lambda options: "+".join(map(str, options)),
)
def test_other_settings_never_wait_for_the_device(options, device):
    assert_steps_stay_on(device, mlp, lambda m: ekf.GEKF(m, **copy.deepcopy(options)), (4, 2))


@pytest.mark.parametrize("device", REAL)
@pytest.mark.parametrize("name", FILTERS)
def test_the_pytorch_path_on_each_device_agrees_with_the_cpu(name, device):
    x, y = torch.randn(2, 2, 6, 2, dtype=torch.float64)
    here = rmlp().double()
    there = copy.deepcopy(here).to(device)
    opts = FILTERS[name](here, **EXPLICIT), FILTERS[name](there, backend="torch", **EXPLICIT)
    for opt in opts * 2:
        opt.update(x, y)
    weights = [parameters_to_vector(m.parameters()).cpu() for m in (here, there)]
    torch.testing.assert_close(*weights, rtol=0, atol=1e-10)
    torch.testing.assert_close(*(o.covariance().cpu() for o in opts), rtol=0, atol=1e-10)


@pytest.mark.parametrize("device", AWAY)
@pytest.mark.parametrize("name", FILTERS)
def test_the_state_follows_a_model_that_is_moved(name, device):
    model, x = rmlp(), torch.randn(2, 3, 2)
    opt = FILTERS[name](model)
    opt.update(x, x)
    before = opt.covariance()
    model.to(device)
    if device != "meta":
        torch.testing.assert_close(opt.covariance().cpu(), before)
    assert opt.update(x, x).device.type == device
    assert {t.device.type for t in saved_tensors(opt)} == {device}


@pytest.mark.parametrize("device", REAL)
def test_a_model_made_on_meta_trains_once_it_has_storage(device):
    model, x = mlp("meta"), torch.randn(4, 2)
    opt, reference = ekf.GEKF(model, **EXPLICIT), mlp(device)
    model.to_empty(device=device).load_state_dict(reference.state_dict())
    opt.update(x, x)
    ekf.GEKF(reference, **EXPLICIT).update(x, x)
    torch.testing.assert_close(model.state_dict(), reference.state_dict())


@pytest.mark.parametrize(
    ("source", "target"), [(a, b) for a in REAL for b in (*REAL, "meta") if a != b]
)
@pytest.mark.parametrize("name", ["DEKF", "MultistreamEKF"])
def test_a_checkpoint_loads_on_another_device(name, source, target):
    old, new, x = FILTERS[name](rmlp(source)), FILTERS[name](rmlp(target)), torch.randn(2, 3, 2)
    old.update(x, x)
    torch.save(old.state_dict(), file := io.BytesIO())
    new.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert {t.device.type for t in saved_tensors(new)} == {target}
    if target != "meta":
        assert torch.equal(new.covariance().cpu(), old.covariance().cpu())
    assert new.update(x, x).device.type == target


def test_apple_gpus_default_to_float32():
    assert layout.default_dtype(torch.device("mps")) == torch.float32
    assert layout.default_dtype(torch.device("cuda")) == torch.float64


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        for t in tree_leaves(out):
            if isinstance(t, torch.Tensor) and t.is_meta:
                assert t.dtype != torch.float64, f"{function} made a float64 tensor"
        return out


@pytest.mark.parametrize("moved", [False, True], ids=["made there", "moved there"])
@pytest.mark.parametrize("name", FILTERS)
def test_a_device_without_float64_never_meets_one(name, moved, monkeypatch):
    for module in (layout, _tensors):
        monkeypatch.setattr(
            module, "default_dtype", lambda d: torch.float32 if d.type == "meta" else torch.float64
        )
    model, x = rmlp("cpu" if moved else "meta"), torch.randn(2, 3, 2)
    opt = FILTERS[name](model)
    opt.update(x, x)
    with NoDoubles():
        model.to("meta")
        opt.update(x, x)
        assert opt.covariance().dtype == torch.float32
    with pytest.raises(ValueError, match="has no float64"):
        FILTERS[name](model, dtype=torch.float64)


def tf32_is_on():
    matmul = torch.backends.cuda.matmul
    if hasattr(torch.backends, "fp32_precision"):
        return matmul.fp32_precision == "tf32"
    return matmul.allow_tf32


@pytest.mark.parametrize("device", [*REAL, "meta"])
@pytest.mark.parametrize("name", ["GEKF", "DEKF", "MultistreamEKF"])
def test_tf32_is_off_during_a_float32_step_and_back_on_after(name, device):
    seen = []

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket.__name__.rstrip("_").endswith(("mm", "mv")):
                seen.append(tf32_is_on())
            return function(*args, **(kwargs or {}))

    opt = FILTERS[name](rmlp(device), dtype=torch.float32, backend="torch")
    x, before = torch.randn(2, 3, 2), torch.get_float32_matmul_precision()
    opt.update(x, x)
    torch.set_float32_matmul_precision("high")
    try:
        with Products():
            opt.update(x, x)
        assert tf32_is_on()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision(before)
    assert seen
    assert not any(seen)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="new in torch 2.9")
def test_a_step_leaves_an_inherited_precision_inherited():
    backends, x = torch.backends, torch.randn(2, 2)
    owners = backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul
    before = [(owner, owner.fp32_precision) for owner in (backends, *owners)]
    try:
        for owner in owners:
            owner.fp32_precision = "none"
        backends.fp32_precision = "tf32"
        ekf.GEKF(mlp(), dtype=torch.float32, backend="torch").update(x, x)
        assert {owner.fp32_precision for owner in owners} == {"tf32"}
        backends.fp32_precision = "ieee"
        assert {owner.fp32_precision for owner in owners} == {"ieee"}
    finally:
        for owner, setting in before:
            owner.fp32_precision = setting
