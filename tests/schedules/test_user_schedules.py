"""Schedules that a user writes see the same tensors, and do the same, on both backends."""

import numpy as np
import pytest
import torch

import torch_ekf as ekf
from tests.oracles import laws
from tests.oracles.forms import every_form, pair
from tests.oracles.harness import backends, batches, follow, mlp, update, weights


class CautiousR(ekf.RSchedule):
    def __call__(self, step):
        return 0.1 + step.hph.sqrt() + step.error.square() * step.weight / (1 + step.index)


class FollowingQ(ekf.QSchedule):
    def __call__(self, step):
        return 0.1 * step.delta.square() + 0.01 * step.variance.sqrt()


@backends
@every_form
def test_schedules_that_read_the_step(form, backend):
    def r(seen):
        hph = np.diag(seen.H @ seen.prior @ seen.H.T).reshape(seen.error.shape)
        return 0.1 + np.sqrt(hph) + seen.error**2 * seen.weight / (1 + seen.k)

    def q(seen):
        return 0.1 * seen.delta**2 + 0.01 * np.sqrt(np.diag(seen.posterior))

    data = [(x, y, np.full(y.shape, 2.0)) for x, y in batches(4, [1, 3])]
    follow(*pair(form, backend, {"r": r, "q": q}, r=CautiousR(), q=FollowingQ()), data)


class DoubledR(ekf.RSchedule):
    def __init__(self, base):
        self.base = base

    def __call__(self, step):
        return 2 * self.base(step)


class DoubledQ(ekf.QSchedule):
    __init__, __call__ = DoubledR.__init__, DoubledR.__call__


# Functions, since schedules and laws both have a memory.
WRAPPED = {
    "annealed": lambda: (ekf.AnnealedR(1, 0.1, 5), laws.annealed(1, 0.1, 5, "geometric")),
    "innovation": lambda: (ekf.InnovationR(), laws.running_error(ekf.InnovationR().decay)),
    "fast innovation": lambda: (ekf.InnovationR(0.8), laws.running_error(0.8)),
    "lyapunov": lambda: (ekf.LyapunovR(0.1), laws.lyapunov(0.1)),
    "robust": lambda: (ekf.RobustR(0.3, c=1.0), laws.robust(0.3, 1.0)),
    "scaled": lambda: (ekf.ErrorScaledQ(0.01), laws.error_scaled(0.01, ekf.InnovationR().decay)),
    "likelihood": lambda: (ekf.MaxLikelihoodQ(0.01, 2), laws.max_likelihood(0.01, 2, 0, 0.01)),
    "fuzzy": lambda: (ekf.FuzzyQ(0.02, bound=0.8), laws.fuzzy(0.02, 0.8)),
}


@backends
@pytest.mark.parametrize("name", WRAPPED)
def test_a_users_schedule_wraps_a_built_in_one(name, backend):
    base, law = WRAPPED[name]()
    key, wrapper = ("r", DoubledR) if isinstance(base, ekf.RSchedule) else ("q", DoubledQ)
    trio = pair("dense", backend, {key: lambda seen: 2 * law(seen)}, **{key: wrapper(base)})
    follow(*trio, batches(6, 3))


@backends
def test_a_wrapped_fuzzy_rule_says_that_it_needs_its_bound(backend):
    opt = ekf.GEKF(mlp(), q=DoubledQ(ekf.FuzzyQ(0.01)), backend=backend)
    with pytest.raises(ValueError, match="bound="):
        update(opt, *batches(1, 2)[0])


@backends
def test_a_built_in_schedule_wraps_a_users(backend):
    law = laws.lyapunov(0.2)
    r = ekf.LyapunovR(DoubledR(ekf.ConstantR(0.1)))
    data = [(x, y + 30 * (k == 3)) for k, (x, y) in enumerate(batches(6, 2))]
    follow(*pair("dense", backend, {"r": law}, r=r, p0=0.01), data)
    assert law.fired


@backends
def test_a_subclass_of_a_built_in_schedule_gets_tensors(backend):
    class ClampedR(ekf.InnovationR):
        def __call__(self, step):
            return super().__call__(step).clamp(0.2, 0.4)

    law = laws.running_error(0.9)
    trio = pair("dense", backend, {"r": lambda seen: law(seen).clip(0.2, 0.4)}, r=ClampedR(0.9))
    follow(*trio, batches(6, 2))


@backends
@pytest.mark.parametrize(
    ("key", "value", "error"),
    [
        ("r", 0.0, ValueError),
        ("r", torch.nan, ValueError),
        ("r", torch.ones(5), ValueError),
        ("r", None, TypeError),
        ("q", -1.0, ValueError),
        ("q", torch.ones(5), ValueError),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(key, value, error, backend):
    class Broken(ekf.RSchedule if key == "r" else ekf.QSchedule):
        def __call__(self, step):
            return value

    model = mlp()
    opt = ekf.GEKF(model, backend=backend, **{key: Broken()})
    w, P = weights(model), opt.covariance()
    with pytest.raises(error, match="Broken"):
        update(opt, *batches(1, 2)[0])
    assert np.array_equal(weights(model), w)
    assert torch.equal(opt.covariance(), P)
