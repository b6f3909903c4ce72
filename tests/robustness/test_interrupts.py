"""Ctrl-C, or any exception, at every line that a call runs."""

import functools
import itertools
import linecache
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.table import snapshot, weights

PACKAGE = str(Path(ekf.__file__).parent)


def traced(action, on_line, inside):
    def local(frame, event, _):
        if event == "line":
            on_line((frame.f_code.co_filename, frame.f_lineno))
        return local

    previous = sys.gettrace()
    sys.settrace(lambda frame, *_: local if frame.f_code.co_filename.startswith(inside) else None)
    try:
        action()
    finally:
        sys.settrace(previous)


def places(action, inside=PACKAGE):
    """The first and the last visit to each line that `action` runs, as (line, visit).

    Leaving a `with` visits its line again, at a point where only a tracer can raise.
    """
    visits = {}
    traced(action, lambda line: visits.update({line: visits.get(line, 0) + 1}), inside)
    again = {
        (line, count)
        for line, count in visits.items()
        if not linecache.getline(*line).lstrip().startswith("with ")
    }
    return sorted(again | {(line, 1) for line in visits})


def interrupt(action, place):
    """Raise KeyboardInterrupt at `place`. Returns whether the action got that far."""
    (target, visit), visits = place, itertools.count(1)

    def on_line(line):
        if line == target and next(visits) == visit:
            raise KeyboardInterrupt

    try:
        traced(action, on_line, target[0])
    except KeyboardInterrupt:
        return True
    assert next(visits) <= visit, f"Ctrl-C was swallowed at {place}"
    return False


def rewinder(model, opt):
    values, state = weights(model), opt.state_dict()

    def rewind():
        at = 0
        for p in model.parameters():
            p.detach().copy_(values[at : at + p.numel()].view_as(p))
            at += p.numel()
        opt.load_state_dict(state)

    return rewind


def assert_all_or_nothing(model, opt, action, inside=PACKAGE, without=(), covered=()):
    """Wherever `action` is cut, the state is the one before it or after it, and it runs again."""
    rewind, before = rewinder(model, opt), snapshot(model, opt)
    action()  # loads the kernels
    after = snapshot(model, opt)
    rewind()
    cuts, reached = [place for place in places(action, inside) if place not in covered], 0
    rewind()
    assert before != after
    paths = [path for path in before.keys() | after.keys() if not path.startswith(without)]
    allowed = [[state.get(path) for path in paths] for state in (before, after)]
    for place in cuts:
        # A place in setting up the kernels' memory comes only after a checkpoint is loaded.
        reached += interrupt(action, place) or rewind() or interrupt(action, place)
        state = snapshot(model, opt)
        if state != before:
            assert [state.get(path) for path in paths] in allowed, place
            rewind()
    assert reached > 0.9 * len(cuts) > 0
    assert torch.is_grad_enabled()
    action()
    assert snapshot(model, opt) == after


def warmed(case, model=None):
    model = model or case.model()
    q = 1e-4 if case.name == "fuzzy" else ekf.MaxLikelihoodQ(1e-4, window=2)
    opt = case.optimizer(model, r=ekf.InnovationR(decay=0.9), q=q)
    case.train(opt, range(3), samples=1)
    return model, opt


def one_update(case):
    model, opt = warmed(case)
    x, y = case.batch(5, samples=1)
    return model, opt, lambda: case.update(opt, x, y)


@functools.cache
def places_of(index):
    return set(places(one_update(table.CASES[index])[2]))


@table.every
def test_update(case):
    """A place is cut in the first case that runs it, and those around the commit in every case."""
    earlier = set().union(*map(places_of, range(table.CASES.index(case))))
    covered = {place for place in earlier if not place[0][0].endswith("_commit.py")}
    # The streams move on just after the filter does, so they may be one time step behind it.
    assert_all_or_nothing(*one_update(case), without=("/streams",), covered=covered)


@table.named("gekf")
@pytest.mark.parametrize("closure", [False, True])
def test_observe_and_step(case, closure):
    model, opt = warmed(case)
    x, y = case.batch(5, samples=1)

    def observe():
        return opt.observe(model(x), y)

    step = (lambda: opt.step(observe)) if closure else lambda: (observe(), opt.step())
    # The rest of the package is cut by test_update.
    inside = tuple(f"{PACKAGE}/{name}" for name in ("optim", "jacobian"))
    assert_all_or_nothing(model, opt, step, inside, without=("/pending",))
    opt.update(x, y)


@table.over(lambda case: (case.name, case.backend) == ("gekf", "auto"))
def test_a_closure_cut_short_leaves_update_usable(case):
    model, opt = warmed(case)
    x, y = case.batch(5, samples=1)

    def step():
        opt.step(lambda: opt.observe(model(x), y))

    for place in places(step, f"{PACKAGE}/optim"):
        interrupt(step, place)
        opt.update(x, y)
    table.assert_healthy(model, opt)


@table.over(lambda case: (case.name, case.backend) == ("gekf", "auto"))
def test_the_model_keeps_its_own_parameters_when_vmap_is_cut(case):
    model, opt = warmed(case, nn.Sequential(nn.Linear(3, 2), nn.Mish()))
    own, (x, y) = list(model.parameters()), case.batch(5, samples=17)
    inside = (f"{PACKAGE}/jacobian/traces", nn.utils.stateless.__file__)
    for place in places(lambda: opt.update(x, y), inside):
        interrupt(lambda: opt.update(x, y), place)
        assert all(a is b for a, b in zip(own, model.parameters(), strict=True)), place


@table.named("gekf", "rtrl")
def test_load_state_dict(case):
    model, opt = warmed(case)
    earlier = opt.state_dict()
    case.train(opt, range(2), samples=1)
    inside = (f"{PACKAGE}/optim/checkpoint", f"{PACKAGE}/filter/covariance")
    assert_all_or_nothing(model, opt, lambda: opt.load_state_dict(earlier), inside)


@table.over(lambda case: case.name in ("gekf", "rtrl") and case.backend == "auto")
def test_catching_up_with_a_frozen_parameter(case):
    model, opt = warmed(case)
    first, (x, y) = next(model.parameters()), case.batch(5, samples=1)

    def toggle():
        first.requires_grad_(not first.requires_grad)
        opt.covariance()

    for place in places(toggle, f"{PACKAGE}/optim/core"):
        interrupt(toggle, place)
        assert len(opt.covariance()) == sum(p.numel() * p.requires_grad for p in model.parameters())
        case.update(opt, x, y)
    table.assert_healthy(model, opt)


@table.over(lambda case: case.name in ("gekf", "rtrl") and case.backend == "auto")
def test_fit(case):
    model, opt = warmed(case)
    x, y = case.batch(0, samples=3, time=3)
    x, y = (x[0], y[0]) if case.recurrent else (x, y)
    sizes = {"streams": 1, "trajectory": 1} if case.recurrent else {}

    held = y.clone()

    def state():
        found = snapshot(model, opt, without=("streams",))
        return {path: leaf for path, leaf in found.items() if "horizon" not in path}

    def fit(callback=None):
        torch.manual_seed(0)
        options = {"validation": (x, held), "progress": False, "callback": callback, **sizes}
        return ekf.fit(opt, x, y, steps=2, **options)

    rewind, steps = rewinder(model, opt), [state()]
    fit(lambda _: True)
    # Against the outputs after one step, the first report is the best and must be restored.
    held.copy_((model(x[None])[0][0] if case.recurrent else model(x)).detach())
    rewind()
    assert fit(lambda _: steps.append(state())).best_step == 1
    rewind()
    for place in places(fit, (f"{PACKAGE}/training", f"{PACKAGE}/optim/checkpoint")):
        rewind()
        interrupt(fit, place)
        assert state() in steps, place
    rewind()
    fit()
    assert state() == steps[1]


@table.every
def test_a_schedule_that_raises_undoes_the_step(case):
    class Failing(ekf.QSchedule):
        calls = 0

        def __call__(self, step):
            self.calls += 1
            if fail:
                raise OSError("disk full")
            return 1e-4

    fail = False
    model, opt = case.build(r=ekf.RobustR(), q=Failing())
    case.train(opt, range(2))
    before, fail = snapshot(model, opt), True
    with pytest.raises(OSError, match="disk full"):
        case.train(opt, [2])
    assert snapshot(model, opt) == before
