"""A step as one graph: `compile=True`, a replay of its operators, and what refuses a capture."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_ekf as ekf
from tests.oracles import filters
from tests.oracles.harness import NOISE, batches, follow, mlp, weights
from tests.robustness.modules import Custom
from tests.robustness.table import assert_same_filter

STREAMS = {"priming": 2, "estimate_state": True}
FILTERS = {
    "gekf": (mlp, ekf.GEKF, {}),
    "dekf": (mlp, ekf.DEKF, {}),
    "rtrl": (lambda: ekf.nn.RMLP("3-3R-2").double(), ekf.MultistreamEKF, STREAMS),
    "bptt": (
        lambda: ekf.nn.RMLP("3-3R-2").double(),
        ekf.MultistreamEKF,
        {"derivatives": "bptt", "depth": 3, "priming": 2},
    ),
}
WARM_UP, STEPS = 4, 200


def twins(name, **options):
    make, kind, own = FILTERS[name]
    model = make()
    twin = copy.deepcopy(model)
    pairs = [
        (model, kind(model, backend="torch", **own, **options)),
        (twin, kind(twin, backend="torch", **own)),
    ]
    for _, opt in pairs:
        opt.set_horizon(2 * STEPS)
    return pairs


def stream(name):
    """It has a bad row, and a batch without a good one."""
    x = torch.randn(WARM_UP + STEPS, 4, 3).double()
    y = (x[..., :2] + x[..., 2:]).sin()
    y[20, 0, 0], y[30] = torch.nan, torch.nan
    return (
        zip(x[:, :, None], y[:, :, None], strict=True)
        if name in ("rtrl", "bptt")
        else zip(x, y, strict=True)
    )


def update(opt, x, y):
    return opt.update(x, y, **({"reset": False} if isinstance(opt, ekf.MultistreamEKF) else {}))


def assert_alike(one, other):
    assert_same_filter(one, other, tolerance=1e-8)
    for count in ("steps", "skipped", "skipped_rows"):
        assert one[1].stats[count] == other[1].stats[count] > 0


@pytest.fixture
def graphs(monkeypatch):
    """`torch.compile` with Dynamo and AOTAutograd, but without the C++ compiler."""
    compile_, made = torch.compile, []

    def backend(graph, examples):
        compiled = torch._dynamo.lookup_backend("aot_eager")(graph, examples)
        made.append(graph)
        return compiled

    def without_inductor(function, mode=None, **options):
        assert options["fullgraph"]
        return compile_(function, backend=backend, **options)

    monkeypatch.setattr(torch, "compile", without_inductor)
    return made


@pytest.mark.filterwarnings("ignore:Skipped rows", "error:compile=True")
@pytest.mark.parametrize("name", FILTERS)
def test_one_compiled_step_equals_the_eager_ones(name, graphs):
    compiled, eager = twins(name, compile=True)
    for k, (x, y) in enumerate(stream(name)):
        for _, opt in (compiled, eager):
            opt.param_groups[0]["lr"] = 1 + k / STEPS
        torch.testing.assert_close(update(compiled[1], x, y), update(eager[1], x, y))
    assert len(graphs) == 1
    assert "one graph" in compiled[1].explain()
    assert_alike(compiled, eager)
    assert dict(compiled[1].stats) == pytest.approx(dict(eager[1].stats))


class Recording(TorchDispatchMode):
    """As a CUDA graph: the same operators on the same memory, with no Python in between."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        self.calls.append((function, args, kwargs or {}, out))
        return out

    def replay(self):
        new = {}
        with torch.no_grad():
            for function, args, kwargs, old in self.calls:
                args, kwargs = tree_map_only(
                    torch.Tensor, lambda t: new.get(id(t), t), (args, kwargs)
                )
                out = function(*args, **kwargs)
                new.update(zip(map(id, tree_leaves(old)), tree_leaves(out), strict=True))


@pytest.mark.filterwarnings("ignore:Skipped rows")
@pytest.mark.parametrize("name", FILTERS)
def test_a_replay_of_one_steps_operators_equals_the_eager_steps(name):
    (replayed, eager), recording = twins(name), Recording()
    for k, (x, y) in enumerate(stream(name)):
        update(eager[1], x, y)
        if k < WARM_UP:
            update(replayed[1], x, y)
        elif k == WARM_UP:
            given = x.clone(), y.clone()
            with recording:
                update(replayed[1], *given)
        else:
            given[0].copy_(x), given[1].copy_(y)
            recording.replay()
    assert_alike(replayed, eager)


class OwnQ(ekf.QSchedule):
    def __call__(self, step):
        return 1e-4 / (1 + step.index)


@pytest.mark.parametrize(
    ("make", "steps", "reason"),
    [
        (lambda: ekf.GEKF(nn.Linear(3, 2), q=OwnQ(), backend="torch"), 1, "OwnQ runs in Python"),
        (lambda: ekf.FuzzyEKF(nn.Linear(3, 2), backend="torch"), 1, "FuzzyQ runs in Python"),
        (lambda: ekf.LowRankEKF(nn.Linear(3, 2), backend="torch"), 1, "eigendecomposition"),
        (lambda: ekf.GEKF(mlp(3, 200, 2), backend="torch"), 1, "holds back"),
        (lambda: ekf.GEKF(nn.Linear(3, 2), backend="torch"), 0, "first step"),
        (
            lambda: ekf.MultistreamEKF(ekf.nn.RMLP("3-2R-2"), priming=5, backend="torch"),
            1,
            "priming",
        ),
        (lambda: ekf.GEKF(nn.Linear(3, 2), backend="torch"), 1, None),
    ],
)
def test_a_capture_that_would_replay_wrongly_is_refused(make, steps, reason, monkeypatch):
    opt, x = make(), torch.randn(2, 1, 3)
    for _ in range(steps):
        update(opt, x, x[..., :2])
    before = opt.covariance()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    if reason is None:
        update(opt, x, x[..., :2])
    else:
        with pytest.raises(RuntimeError, match=f"cannot be captured.*{reason}"):
            update(opt, x, x[..., :2])
    assert torch.equal(opt.covariance(), before) == (reason is not None)


def test_a_compiled_step_follows_an_attribute_and_a_schedule_that_change(graphs):
    pairs = []
    for compile_ in (True, False):
        torch.manual_seed(0)
        model, q = Custom(lambda m, x: m.gain * m.net(x), net=mlp(), gain=1.0), ekf.ConstantQ(1e-3)
        pairs.append(
            (model, ekf.GEKF(model, p0=0.5, r=0.3, q=q, backend="torch", compile=compile_))
        )
        for k, (x, y) in enumerate(batches(6, 3)):
            model.gain, q.value = 1.0 + (k > 1), 1e-3 * (1 + (k > 3))
            pairs[-1][1].param_groups[0]["weight_decay"] = 0.5 * (k > 4)
            pairs[-1][1].update(x, y)
    assert graphs
    assert_same_filter(*pairs, tolerance=1e-9)


def train():
    model = mlp()
    opt = ekf.GEKF(model, compile=True, backend="torch", **NOISE)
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
def test_the_compiled_function_takes_every_step(monkeypatch):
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


def test_a_module_on_a_tape_is_not_compiled(monkeypatch):
    calls, opt = compiler(monkeypatch, works_for=0), ekf.GEKF(mlp(), compile=True)
    opt.update(torch.ones(2, 3), torch.ones(2, 2))
    assert (opt.backend, calls) == ("numba", [])
