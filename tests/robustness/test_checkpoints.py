"""Saving, resuming, copying, and what is refused."""

import collections
import copy
import io
import pickle
import threading

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness import table, write_checkpoints
from tests.robustness.table import assert_same_filter, snapshot, weights

Pair = collections.namedtuple("Pair", "first second")


class Hoarder(ekf.QSchedule):
    """A user's schedule, with each kind of attribute that it might keep."""

    calls = 0

    def __init__(self):
        self.recent, self.seen = collections.deque(maxlen=2), set()
        self.tally, self.pair = collections.defaultdict(int), Pair(0.0, torch.zeros(()))
        self.array, self.generator = np.zeros(2), torch.Generator().manual_seed(0)
        self.parts, self.squash = [ekf.MaxLikelihoodQ(1e-4, window=2)], lambda v: v / (1 + v)

    def __call__(self, step):
        size = step.error.abs().mean()
        self.calls += 1
        self.recent.append(float(size))
        self.seen.add(step.index)
        self.tally[step.index] += 1
        self.pair = Pair(self.pair.first + 1, size + self.pair.second)
        self.array = self.array + np.float32(size)
        total = self.calls + sum(self.recent) + len(self.seen) + len(self.tally) + sum(self.pair)
        total = total + self.array.sum() + torch.rand((), generator=self.generator)
        return self.parts[0](step) * self.squash(total / 100)


SCHEDULES = {
    "defaults": lambda: {"r": None, "q": None},
    "constant": lambda: {"r": ekf.ConstantR(0.2), "q": ekf.ConstantQ(1e-3)},
    "annealed": lambda: {"r": ekf.AnnealedR(1, 0.1, 6), "q": ekf.AnnealedQ(1e-3, 0, 6, "linear")},
    "innovation": lambda: {"r": ekf.InnovationR(0.9), "q": ekf.DecayingQ(1e-3)},
    "lyapunov": lambda: {"r": ekf.LyapunovR(), "q": ekf.MaxLikelihoodQ(1e-3, window=3)},
    "robust": lambda: {"r": ekf.RobustR(ekf.InnovationR(0.9)), "q": ekf.FuzzyQ(1e-2)},
    "own": lambda: {"q": Hoarder()},
}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumed(pair, fresh):
    saved = through_a_file([part.state_dict() for part in pair])
    for part, state in zip(fresh, saved, strict=True):
        part.load_state_dict(state)
    return fresh


def assert_go_on_alike(case, one, other, **sizes):
    assert snapshot(*one) == snapshot(*other)
    assert case.train(one[1], range(5, 8), **sizes) == case.train(other[1], range(5, 8), **sizes)
    assert snapshot(*one) == snapshot(*other)


def test_every_public_optimizer_and_schedule_is_covered():
    def public(*bases):
        found = (getattr(ekf, name) for name in ekf.__all__)
        return {kind for kind in found if isinstance(kind, type) and issubclass(kind, bases)}

    assert public(ekf.KalmanOptimizer) == {case.kind for case in table.CASES}
    used = {type(schedule) for make in SCHEDULES.values() for schedule in make().values()}
    bases = {ekf.RSchedule, ekf.QSchedule}
    assert public(*bases) - bases - used == {ekf.ErrorScaledQ}  # the default


@table.every
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_every_optimizer_resumes_bit_for_bit(case, dtype):
    """The model is float32, the streams are in mid-trajectory, and a horizon is under way."""
    options = {"r": None, "q": None, "dtype": dtype}
    pair, undisturbed = case.build(**options), case.build(**options)
    for _, opt in (pair, undisturbed):
        opt.set_horizon(20)
        case.train(opt, range(2), samples=2, time=2)
    twin = resumed(pair, case.build(seed=1, **options))
    assert twin[1].covariance().dtype == dtype
    assert_go_on_alike(case, pair, twin, samples=2)
    case.train(undisturbed[1], range(5, 8), samples=2)
    assert snapshot(*undisturbed) == snapshot(*pair)


@table.named("gekf", "dekf", "rtrl-state")
@pytest.mark.parametrize("schedules", SCHEDULES)
def test_every_schedule_resumes_bit_for_bit(case, schedules):
    pair = case.build(**SCHEDULES[schedules]())
    case.train(pair[1], range(2))
    assert_go_on_alike(case, pair, resumed(pair, case.build(seed=1, **SCHEDULES[schedules]())))


@table.named("gekf", "bptt")
@pytest.mark.parametrize("schedules", SCHEDULES)
def test_a_used_optimizer_rolls_back_to_its_start(case, schedules):
    start, used = (case.build(**SCHEDULES[schedules]()) for _ in range(2))
    case.train(used[1], range(4))
    assert_go_on_alike(case, start, resumed(start, used))


@table.recurrent
def test_a_checkpoint_taken_while_priming_an_lstm(case):
    def build():
        model = nn.LSTM(table.INPUTS, table.OUTPUTS, batch_first=True)
        return model, case.optimizer(model, priming=3)

    pair = build()
    case.train(pair[1], range(2), samples=2)
    assert_go_on_alike(case, pair, resumed(pair, build()), samples=2)
    assert pair[1].stats.steps == 2


@table.static
def test_groups_waiting_observations_and_an_lr_scheduler_resume(case):
    def build(seed):
        model = case.model(seed)
        own = {} if case.name == "fuzzy" else {"q": ekf.MaxLikelihoodQ(1e-3, window=1)}
        groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), **own}]
        opt = case.optimizer(groups, model=model)
        return model, opt, torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)

    one, (x, y) = build(0), case.batch(9)
    case.train(one[1], range(2))
    one[2].step()
    one[1].observe(one[0](x), y)
    other = resumed(one, build(1))
    one[1].step(), other[1].step()
    assert other[1].param_groups[1]["lr"] == 0.5
    assert_go_on_alike(case, one[:2], other[:2])


@table.every
def test_a_checkpoint_moves_to_the_other_backend(case):
    pair = case.build(r=ekf.RobustR(), q=None)
    case.train(pair[1], range(3))
    other = case.on("auto" if case.backend == "torch" else "torch")
    twin = resumed(pair, other.build(seed=1, r=ekf.RobustR(), q=None))
    for _, opt in (pair, twin):
        case.train(opt, range(3, 6))
    assert pair[1].backend != twin[1].backend
    assert_same_filter(pair, twin)


@table.every
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alike_and_apart(case, clone):
    pair = case.build(r=ekf.RobustR(), q=None)
    case.train(pair[1], range(2))
    twin, before = clone(pair), snapshot(*pair)
    losses = case.train(twin[1], range(2, 4))
    assert snapshot(*pair) == before
    assert case.train(pair[1], range(2, 4)) == losses
    assert snapshot(*pair) == snapshot(*twin)


@table.named("gekf", "rtrl")
def test_a_module_without_a_kernel_pickles_after_a_large_batch(case):
    model = nn.GRU(3, 2, batch_first=True) if case.recurrent else case.model().append(nn.Mish())
    pair = model, case.optimizer(model)
    case.train(pair[1], [0], samples=17)
    assert_go_on_alike(case, pair, pickle.loads(pickle.dumps(pair)), samples=17)


@table.every
def test_a_state_dict_shares_nothing_with_the_optimizer(case):
    _, opt = case.build(r=ekf.RobustR())
    case.train(opt, range(2))
    saved = opt.state_dict()
    kept = through_a_file(saved)
    case.train(opt, [2])
    opt.load_state_dict(saved)
    case.train(opt, [3])
    for (path, a), (_, b) in zip(table.leaves(saved), table.leaves(kept), strict=True):
        assert torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b, path


def _damaged(saved):
    """Copies with one thing wrong, and what the refusal must say."""

    def edited(path, value):
        owner = state = copy.deepcopy(saved)
        for key in path[:-1]:
            owner = owner[key]
        owner[path[-1]] = value(owner[path[-1]]) if callable(value) else value
        return state

    part = next(iter(saved["covariance"]))
    yield edited(["format_version"], saved["format_version"] + 1), "Upgrade"
    yield edited(["covariance", part], lambda P: P[:-1]), "damaged"
    yield edited(["covariance", part], lambda P: P * torch.nan), "not finite"
    yield edited(["settings", "forgetting"], 7.0), "forgetting"
    yield edited(["param_groups", 0, "p0"], -1.0), "p0"
    yield edited(["param_groups", 0, "q"], -1.0), "q must"
    yield edited(["filter", "moments"], lambda m: m[:2]), "moments"
    yield edited(["r", "state", "base", "class"], "AnnealedR"), "AnnealedR"
    yield edited(["r", "state", "_memory"], lambda m: m.repeat(9, 1)), "its R is shaped"
    q = saved["param_groups"][0]["q"]
    if isinstance(q, dict) and "_trend" in q["state"]:
        yield edited(["param_groups", 0, "q", "state", "_memory"], lambda m: m[:0]), "its Q"
    if saved["streams"]:
        yield edited(["streams"], None), "damaged"
        yield edited(["streams", "carried", "sensitivity"], lambda D: D[:1]), "streams"
    for key in saved.keys() - {"state"} - ({"streams"} if not saved["streams"] else set()):
        yield {k: v for k, v in saved.items() if k != key}, "incomplete|format_version"


@table.every
def test_a_refused_checkpoint_changes_nothing(case):
    def trained(owner, model, **options):
        opt = owner.optimizer(model, **{"r": ekf.RobustR(0.3), **options})
        owner.train(opt, [1])
        return table.contents(opt)

    model, opt = case.build(r=ekf.RobustR(0.1))
    case.train(opt, [0])
    other = next(c for c in table.CASES if c.kind is not case.kind)
    refused = [
        (trained(case, case.model(hidden=4)), "parameter shapes"),
        (trained(other, other.model()), "optimizer"),
        (trained(case, case.model(), r=0.1), "schedule ConstantR"),
        (trained(case, case.model(), q=ekf.AnnealedQ(1e-3, 1e-4, 5)), "schedule AnnealedQ"),
        (trained(case, case.model(), cost="scalar"), "cost"),
        (torch.optim.Adam(model.parameters()).state_dict(), "not a checkpoint"),
        (model.state_dict(), "not a checkpoint"),
        *_damaged(trained(case, case.model())),
        ({**opt.state_dict(), "format_version": 99}, "Upgrade"),
        ({**opt.state_dict(), "param_groups": []}, "damaged"),
        ({**opt.state_dict(), "state": {0: {"filter": ("{",)}}}, "damaged"),
        ({**opt.state_dict(), "state": {}}, "damaged"),
    ]
    before = snapshot(model, opt)
    for saved, message in refused:
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(saved)
        assert snapshot(model, opt) == before, message


@table.each_optimizer
def test_no_two_forms_accept_each_others_checkpoints(case):
    saved = case.build()[1].state_dict()
    for other in table.CASES:
        if other.backend == "torch" and other.name != case.name:
            with pytest.raises(ValueError, match="does not fit"):
                other.build()[1].load_state_dict(saved)


def test_equal_shapes_in_other_roles_are_refused():
    def build(frozen):
        model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
        model[frozen].requires_grad_(False)
        return ekf.GEKF(model)

    with pytest.raises(ValueError, match="trainable parameters"):
        build(0).load_state_dict(build(1).state_dict())


def test_two_schedules_do_not_load_into_one():
    layer = nn.Linear(2, 2)
    own = ekf.GEKF([{"params": p, "q": ekf.DecayingQ(1e-3)} for p in layer.parameters()])
    shared = ekf.GEKF([{"params": p} for p in layer.parameters()], q=ekf.DecayingQ(1e-3))
    with pytest.raises(ValueError, match="sharing of q"):
        shared.load_state_dict(own.state_dict())


def test_an_attribute_that_cannot_be_saved_is_named_and_kept():
    q = ekf.DecayingQ(1e-3)
    q.lock = lock = threading.Lock()
    opt = ekf.GEKF(nn.Linear(2, 1), q=q)
    with pytest.warns(RuntimeWarning, match="DecayingQ.lock"):
        saved = opt.state_dict()
    opt.load_state_dict(saved)
    assert q.lock is lock


def test_state_dict_hooks_run():
    opt, seen = ekf.GEKF(nn.Linear(2, 1)), []
    opt.register_state_dict_pre_hook(lambda _: seen.append("saving"))
    opt.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    opt.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    opt.register_load_state_dict_post_hook(lambda _: seen.append("loaded"))
    opt.load_state_dict(opt.state_dict())
    assert seen == ["saving", "loaded"]


@pytest.mark.parametrize("version", [1, 2])
@table.every
def test_a_checkpoint_of_each_format_still_loads(case, version):
    path = write_checkpoints.FOLDER / f"format{version}-{case.name}.pt"
    saved = torch.load(path, weights_only=True)
    model, opt = write_checkpoints.build(case, seed=1)
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    write_checkpoints.go_on(case, opt, saved["batches"])
    # Other processors round differently.
    torch.testing.assert_close(weights(model), saved["weights"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("name", write_checkpoints.DEFAULTS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_resumes_under_the_defaults_of_its_day(version, name, backend):
    path = write_checkpoints.FOLDER / f"format{version}-default-{name}.pt"
    saved = torch.load(path, weights_only=True)
    case, model, opt = write_checkpoints.build_by_default(name, backend, seed=1)
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    _, _, again = write_checkpoints.build_by_default(name, backend, seed=1)
    again.load_state_dict(opt.state_dict())
    assert snapshot(model, again) == snapshot(model, opt)
    write_checkpoints.go_on(case, opt, saved["batches"])
    torch.testing.assert_close(weights(model), saved["weights"], atol=1e-5, rtol=0)


@table.named("gekf")
def test_only_a_default_schedule_gives_way_and_only_to_a_built_in_one(case):
    class OwnR(ekf.RSchedule):
        def __call__(self, step):
            return 1.0

    source = case.build(r=ekf.RobustR(ekf.AnnealedR(1, 0.1, 9)), q=ekf.MaxLikelihoodQ(1e-3, 2))
    case.train(source[1], range(3))
    model, opt = case.build(r=None, q=None)
    before = snapshot(model, opt)
    for options, message in ({"r": OwnR()}, "OwnR"), ({"r": ekf.RobustR(OwnR())}, "RobustR"):
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(case.build(q=ekf.DecayingQ(1e-3), **options)[1].state_dict())
        assert snapshot(model, opt) == before
    with pytest.raises(ValueError, match="RobustR"):
        case.build(r=ekf.InnovationR(), q=None)[1].load_state_dict(source[1].state_dict())
    model.load_state_dict(source[0].state_dict())
    opt.load_state_dict(source[1].state_dict())
    assert_go_on_alike(case, source, (model, opt))


@table.named("gekf", "dekf-square-root", "low-rank", "rtrl-state")
@pytest.mark.parametrize("steps", [0, 3])
def test_the_defaults_resume_bit_for_bit(case, steps):
    first, second = (case.build(p0=None, r=None, q=None) for _ in range(2))
    case.train(first[1], range(steps))
    second[0].load_state_dict(first[0].state_dict())
    second[1].load_state_dict(through_a_file(first[1].state_dict()))
    x, y = case.batch(9)
    for _, opt in first, second:
        case.update(opt, x, y + 20)
    assert_go_on_alike(case, first, second)
