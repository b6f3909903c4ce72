"""The two engines: which one runs, that they agree, and what a run of many steps must keep."""

import copy
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numba
import pytest
import torch
from numba.core import caching, codegen, compiler
from numba.core.options import DefaultOptions
from torch import nn

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.modules import Custom, mlp
from tests.robustness.table import assert_healthy, assert_same_filter, snapshot, weights
from torch_ekf.cpu import workspace
from torch_ekf.filter import running


class OwnQ(ekf.QSchedule):
    def __call__(self, step):
        return 1e-4 * step.relative_error


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (mlp, {}, ["CPU engine runs", "whole in compiled code"]),
        (mlp, {"q": OwnQ()}, ["on a tape", "calls Python for Q"]),
        (mlp, {"form": "square_root"}, ["on a tape", "runs on tensors"]),
        (mlp, {"backend": "torch"}, ["tensor engine runs", 'backend="torch"']),
        (lambda: mlp(nn.Dropout(0.5)), {}, ["has no tape", "random"]),
        (lambda: mlp().to("meta"), {}, ["tensor engine runs", "on meta"]),
    ],
)
def test_explain_names_the_engine_and_the_reason(model, options, words):
    opt = ekf.GEKF(model(), **options)
    opt.update(torch.randn(2, 3), torch.randn(2, 2))
    assert [word for word in words if word not in opt.explain()] == []


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("own_class", [False, True])
def test_a_sample_without_a_batch_dimension_runs_on_the_tape(own_class, outputs):
    pairs, x = [], torch.randn(5, 3).double()
    for backend in ("auto", "torch"):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, outputs)).double()
        model = Custom(lambda m, x: m.net(x), net=model) if own_class else model
        pairs.append((model, ekf.GEKF(model, backend=backend)))
        for sample in x:
            pairs[-1][1].update(sample, sample[:outputs].sin())
    assert pairs[0][1].backend == "numba"
    assert_same_filter(*pairs, tolerance=1e-9)


@pytest.mark.filterwarnings("ignore:Skipped rows")
@pytest.mark.parametrize("cost", ["squared", "cross_entropy"])
@pytest.mark.parametrize("kind", [ekf.GEKF, ekf.DEKF])
def test_a_run_in_compiled_code_equals_the_steps_that_a_hook_sees(kind, cost):
    x, weight, runs, seen = torch.randn(103, 3), torch.rand(103), [], []
    y = x[:, :2].sin() if cost == "squared" else (x[:, 0] > 0).long()
    x[7, 0] = torch.nan
    for hooked in (False, True):
        torch.manual_seed(0)
        model = mlp()
        opt = kind(model, cost=cost)
        if hooked:
            opt.register_step_post_hook(lambda optimizer, *_: seen.append(optimizer.stats.steps))
        history = ekf.fit(opt, x, y, weight=weight, steps=130, batch_size=5, progress=False)
        runs.append((snapshot(model, opt), history.steps, dict(opt.stats), history.loss))
    assert seen == list(range(1, 131))
    assert runs[0][:3] == runs[1][:3]
    assert runs[0][3] == pytest.approx(runs[1][3])


def on_both_engines(train, options=dict):
    """What `train(model, opt, batches)` returns on each, once they have ended alike."""
    pairs, results = [], []
    for backend in ("torch", "auto"):
        torch.manual_seed(0)
        model, x = mlp(nn.LeakyReLU()).double(), torch.randn(6, 4, 3).double()
        pairs.append((model, ekf.GEKF(model, backend=backend, **options())))
        results.append(train(*pairs[-1], list(zip(x, x[..., :2].square(), strict=True))))
    assert_same_filter(*pairs, tolerance=1e-9)
    return results


EDITS = {
    "weight_decay": lambda model, group: group.update(weight_decay=0.5),
    "q as an integer": lambda model, group: setattr(group["q"], "value", 0),
    "the model": lambda model, group: setattr(model[1], "negative_slope", 0.5),
}


@pytest.mark.parametrize("then", ["update", "update under a hook", "fit"])
@pytest.mark.parametrize("edit", EDITS)
def test_both_engines_follow_an_edit_in_mid_training(edit, then):
    def train(model, opt, batches):
        if "hook" in then:
            opt.register_step_post_hook(lambda *_: None)
        for batch in batches[:-1]:
            opt.update(*batch)
        EDITS[edit](model, opt.param_groups[0])
        if then == "fit":
            ekf.fit(opt, *batches[-1], steps=3, progress=False)
        else:
            opt.update(*batches[-1])

    on_both_engines(train, lambda: {"q": ekf.ConstantQ(1e-3)})


def test_the_default_q_sees_clipped_errors_where_python_gives_r():
    class OwnR(ekf.RSchedule):
        def __call__(self, step):
            return 0.3

    def train(model, opt, batches):
        for batch in batches:
            opt.update(*batch)

    on_both_engines(train, lambda: {"r": ekf.RobustR(OwnR(), c=0.3)})


@pytest.mark.parametrize(("key", "kind"), [("r", ekf.RSchedule), ("q", ekf.QSchedule)])
def test_stats_stay_those_of_the_last_step_inside_a_schedule_and_after_it_fails(key, kind):
    hooks = []

    class Reading(kind):
        def __call__(self, step):
            return hooks[-1]()

    def train(model, opt, batches):
        seen = []
        hooks.append(lambda: seen.extend(opt.stats.values()) or 0.01)
        for batch in batches[:-1]:
            opt.update(*batch)
        hooks.append(lambda: -1.0)
        with pytest.raises(ValueError, match="Reading"):
            opt.update(*batches[-1])
        return [*seen, *opt.stats.values()]

    on_tensors, compiled = on_both_engines(train, lambda: {key: Reading()})
    assert compiled == pytest.approx(on_tensors)


def test_fit_takes_many_steps_in_one_call(monkeypatch):
    opt, x, calls = ekf.GEKF(mlp()), torch.randn(1000, 3), []
    upkeep = running.Filter.upkeep
    monkeypatch.setattr(running.Filter, "upkeep", lambda *given: calls.append(upkeep(*given)))
    ekf.fit(opt, x, x[:, :2], steps=1000, batch_size=1, progress=False)
    assert opt.stats.steps == 1000
    assert len(calls) < 100


@pytest.mark.skipif(sys.platform == "win32", reason="it signals the main thread")
def test_ctrl_c_lands_between_the_steps_of_a_long_call():
    case = next(c for c in table.CASES if (c.name, c.backend) == ("rtrl", "auto"))
    (model, opt), (x, y), main = case.build(), case.batch(0, time=200_000), threading.get_ident()
    opt.update(x[:, :1], y[:, :1])
    ledger = opt._core.filter.state.ledger

    def press():
        while ledger[0] < 100:
            pass
        signal.pthread_kill(main, signal.SIGINT)

    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        opt.update(x[:, 1:], y[:, 1:], reset=False)
    steps, twin = opt.stats.steps, case.build()
    assert steps < 200_000
    twin[1].update(x[:, :steps], y[:, :steps])
    assert torch.equal(weights(model), weights(twin[0]))
    assert torch.equal(opt.covariance(), twin[1].covariance())


@table.over(lambda case: case.backend == "auto" and case.name in ("gekf", "rtrl"))
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_repeated_call_still_sees_a_change_of_the_model(case, scheduled):
    def run(m, x, *state):
        return m.net(m.gain * x, *state)

    pairs = []
    for own in (case, case.on("torch")):
        model = Custom(run, net=own.model(), gain=1.0)
        pairs.append((model, own.optimizer(model)))
        if scheduled:
            torch.optim.lr_scheduler.ConstantLR(pairs[-1][1], 1.0)
        own.train(pairs[-1][1], range(3))
        model.gain = 2.0
        own.train(pairs[-1][1], range(3))
    assert pairs[0][1].backend == "numba"
    assert_same_filter(*pairs, tolerance=1e-5)


def test_doubles_under_a_float32_p_resume_bit_for_bit():
    model, x = mlp().double(), torch.randn(6, 4, 3, dtype=torch.float64)
    pairs = [(model, ekf.GEKF(model, dtype=torch.float32))]
    for k, batch in enumerate(x):
        pairs += [copy.deepcopy(pairs[0])] if k == 3 else []
        for _, opt in pairs:
            opt.update(batch, batch[:, :2])
    assert snapshot(*pairs[0]) == snapshot(*pairs[1])


def indefinite(case, **options):
    model, opt = case.build(**options)
    saved = table.contents(opt)
    saved["covariance"] = {name: -10 * part for name, part in saved["covariance"].items()}
    opt.load_state_dict(saved)
    return model, opt


@table.over(lambda case: case.backend == "torch" and case.name in ("gekf", "dekf", "fuzzy"))
def test_both_engines_repair_alike(case):
    pairs = indefinite(case), indefinite(case.on("auto"))
    for _, opt in pairs:
        case.train(opt, range(4))
        assert (opt.stats.repaired, opt.stats.steps, opt.stats.skipped) == (1, 4, 0)
    assert_same_filter(*pairs)


@pytest.mark.filterwarnings("ignore:Skipped a step")
@table.over(lambda case: case.backend == "torch" and case.name in ("gekf", "dekf", "fuzzy"))
def test_a_device_drops_the_step_that_finds_p_indefinite_and_repairs_at_the_next(case, monkeypatch):
    monkeypatch.setattr(running, "readable", lambda tensor: False)
    model, opt = indefinite(case)
    before = weights(model), opt.covariance()
    case.train(opt, [0])
    assert torch.equal(weights(model), before[0])
    assert torch.equal(opt.covariance(), before[1])
    case.train(opt, range(3))
    assert (opt.stats.repaired, opt.stats.steps, opt.stats.skipped) == (1, 3, 1)
    assert_healthy(model, opt)


@table.over(lambda case: case.backend == "torch")
def test_a_default_device_does_not_reach_into_a_step(case):
    (model, opt), plain = case.build(), case.build()
    batches = [case.batch(seed) for seed in range(2)]
    with torch.device("meta"):
        opt = case.optimizer(model)
        for batch in batches:
            case.update(opt, *batch)
    case.train(plain[1], range(2))
    assert snapshot(model, opt) == snapshot(*plain)


def test_the_private_names_of_numba_that_are_leaned_on():
    leaned_on = {
        caching.FunctionCache: ["_index_key", "load_overload", "save_overload", "flush"],
        codegen.JITCodeLibrary: [
            "_optimize_functions",
            "_optimize_final_module",
            "_finalize_final_module",
        ],
        compiler.Compiler: ["compile_extra"],
        DefaultOptions: ["_nrt"],
    }
    assert [
        name for owner, names in leaned_on.items() for name in names if not hasattr(owner, name)
    ] == []
    assert isinstance(numba.njit(cache=True)(table.weights)._cache, caching.FunctionCache)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("options", [{}, {"form": "sequential", "shuffle": True}], ids=str)
def test_a_default_device_does_not_reach_the_default_schedules_or_shuffle(options, backend):
    model, x = mlp(), torch.randn(3, 4, 3)
    ends = []
    for own, device in ((copy.deepcopy(model), "meta"), (model, "cpu")):
        with torch.device(device):
            opt = ekf.DEKF(own, backend=backend, **options)
            for batch in x:
                opt.update(batch, batch[:, :2])
        ends.append(snapshot(own, opt))
    assert ends[0] == ends[1]


CACHED = """
from torch_ekf.cpu.jit import call, helper, kernel, routine

@helper
def twice(x):
    return 2 * x

@routine
def double(x):
    return twice(x)

@kernel
def run(address, x):
    return call(address, (x,))
"""
USE_IT = """
import errno, importlib, pathlib, sys, cached
from torch_ekf.cpu.jit import address_of

def again():
    importlib.reload(cached)
    assert cached.run(address_of(cached.double, 0), 21) == 42
    return sum(sum(f.stats.cache_hits.values()) for f in (cached.run, cached.double))

assert (again(), again()) == (0, 2)
for pattern, damage in (("*.nbi", b""), ("*.nbi", b"junk"), ("*.nbc", b"")):
    for file in pathlib.Path("cache").rglob(pattern):
        file.write_bytes(damage)
    assert (again(), again()) == (0, 2)

def full(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")

for file in pathlib.Path("cache").rglob("*.nbi"):
    file.write_bytes(b"")
sys.modules["numba.core.caching"].open = full
assert (again(), again()) == (0, 0)
"""


def test_a_damaged_cache_is_compiled_afresh_and_a_full_disk_is_done_without(tmp_path):
    (tmp_path / "cached.py").write_text(CACHED)
    paths = os.pathsep.join([str(Path(ekf.__file__).parents[1]), str(tmp_path)])
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": paths}
    command = [sys.executable, "-c", USE_IT]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()


@table.over(lambda case: case.backend == "auto" and case.name in ("gekf", "rtrl"))
def test_a_kernel_that_fails_to_load_leaves_everything_as_it_was(case, monkeypatch):
    def fail(*_):
        raise numba.NumbaError("it does not compile")

    model, opt = case.build()
    before = snapshot(model, opt)
    monkeypatch.setattr(workspace, "_ADDRESSES", {})
    monkeypatch.setattr(workspace, "address_of", fail)
    with pytest.raises(numba.NumbaError):
        case.train(opt, [0])
    assert snapshot(model, opt) == before


@pytest.mark.parametrize("samples", [1, 3])
def test_predict_reads_the_triangle_and_the_held_rows_that_a_step_left(samples):
    model, x = nn.Linear(1100, 1, bias=False).double(), torch.randn(5, 1100).double()
    opt = ekf.GEKF(model, r=0.5, q=0)
    for sample in x[:, None]:
        opt.update(sample, sample[:, :1])
    P = opt._core.filter.state.covariance
    variance = opt.predict(x[:samples])[1]
    assert P.held
    assert P.is_lower_only
    expected = (x[:samples] @ opt.covariance() @ x[:samples].T).diagonal() + 0.5
    torch.testing.assert_close(variance[:, 0], expected)


@pytest.mark.parametrize("reset", [True, False])
def test_a_free_run_in_stretches_is_that_of_the_tensor_engine(reset, monkeypatch):
    monkeypatch.setattr("torch_ekf.optim.predict._STRETCH", 2000)
    u, results = torch.randn(2, 40, 1).double(), []
    later = u.flip(1)
    later[1, 21] = torch.nan
    for backend in ("auto", "torch"):
        torch.manual_seed(0)
        opt = ekf.MultistreamEKF(ekf.nn.StateSpace(1, 2, 1, 4).double(), backend=backend)
        opt.update(u, u.roll(1, 1).tanh())
        results.append(opt.predict(later, reset=reset))
    assert results[0][0].isnan().sum() == 1
    torch.testing.assert_close(*results, equal_nan=True, rtol=1e-7, atol=1e-9)
