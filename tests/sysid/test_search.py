"""The parts of the search, each against a plant whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

from torch_ekf.nn import RMLP, StateSpace
from torch_ekf.sysid.members import UNITS, Network, trimmed_mean
from torch_ekf.sysid.search import arx, baseline, judging, training, views
from torch_ekf.sysid.search.derivatives import Derivatives, Whitening
from torch_ekf.sysid.search.finish import Manner, finished
from torch_ekf.sysid.search.linear import grown
from torch_ekf.sysid.search.model import Model, stabilised
from torch_ekf.sysid.search.records import Record, sample, split, total


@pytest.fixture
def draws():
    return np.random.default_rng(0)


def random_model(draws, unit="tanh", states=5):
    output = 0.15 * draws.normal(size=(states + 2, states + 2 + 1 + 3))
    model = Model.of(output, states, 0.4 * draws.normal(size=(3, states + 3)), unit)
    return replace(model, reach=np.full(3, 0.8))


def filtered(draws, poles, length, delay=0, noise=0.01, hold=1):
    u = draws.normal(size=(length // hold, 1)).repeat(hold, 0)
    y = signal.lfilter([0] * delay + [1], np.poly(poles).real, u, axis=0)
    return [Record(u, (y - y.mean()) / y.std() + noise * draws.normal(size=y.shape))]


def linear_search(records):
    return baseline.search(records, 1, 0.2)


@pytest.mark.parametrize("unit", UNITS)
def test_the_kernels_match_the_module_and_autograd(draws, unit):
    model, u, x = random_model(draws, unit), draws.normal(size=(12, 2)), draws.normal(size=5)
    y, path = model.trace(u, x)
    plain = Whitening.of(y, np.ones(2), np.zeros(2))
    model = replace(model, prior=model.prior._replace(root=np.eye(5)))
    J = Derivatives(model, model.trained).along(u, path, plain)[:, : model.size + 5]

    def run(hidden, output, state):
        weights, arguments = (
            {"hidden": hidden, "output": output},
            (torch.tensor(u)[None], state[None]),
        )
        return torch.func.functional_call(Network.of(model), weights, arguments)[0][0]

    point = tuple(map(torch.tensor, (model.hidden, model.output, x)))
    expected = torch.cat([j.flatten(2) for j in torch.autograd.functional.jacobian(run, point)], 2)
    np.testing.assert_allclose(y, run(*point), atol=1e-12)
    np.testing.assert_allclose(J, expected.flatten(0, 1), atol=1e-12)


def test_the_filters_networks_keep_their_outputs_in_the_common_form(draws):
    u, rmlp, net = (
        draws.normal(size=(20, 2)),
        RMLP("2-4R-3").double(),
        StateSpace(2, 4, 3, 5).double(),
    )
    for module, model in (
        (rmlp, training._from_rmlp(rmlp, 2)),
        (net, training._from_state_space(net)),
    ):
        expected = module(torch.tensor(u)[None])[0][0].detach()
        np.testing.assert_allclose(model.run(u, np.zeros(4)), expected, atol=1e-12)


@pytest.mark.parametrize("count", range(1, 9))
def test_the_trimmed_mean_drops_a_quarter_at_each_end(count):
    runs, cut = torch.randn(count, 50), (count + 1) // 4
    expected = runs.sort(0).values[cut : count - cut].mean(0)
    torch.testing.assert_close(trimmed_mean(runs.unbind()), expected)


def test_the_finish_finds_the_floor_across_records_and_gaps(draws):
    truth = random_model(draws, states=2)
    inputs = draws.normal(size=(3, 300, 2))
    records = [Record(u, truth.run(u, draws.normal(size=2))) for u in inputs]
    records[0].y[::3, 0] = np.nan
    start = replace(truth, output=truth.output + 0.03 * draws.normal(size=truth.output.shape))
    u = draws.normal(size=(100, 2))
    y = truth.run(u, np.ones(2))
    before, after = (
        np.abs(m.simulate(u, y[:20]) - y).max()
        for m in (start, finished(start, records, 1, 20, Manner()))
    )
    assert after < 1e-3 * before


def test_a_cautious_finish_does_not_fit_noise(draws):
    (record,) = filtered(draws, [0.7], 1200, noise=0.5)
    train, test = [record.cut(0, 200)], record.cut(200)
    start = grown(linear_search(train).small.models[0], train, 2, 10, "tanh", draws)
    models = (finished(start, train, 1, 10, Manner(cautious=c)) for c in (True, False))
    cautious, bold = (judging.score(m.simulate(test.u, test.y[:20]), test.y) for m in models)
    assert cautious < 0.55 < bold


@pytest.mark.parametrize("lengths", [[100], [5000], [3000, 40, 9000], [30] * 40])
def test_no_scored_sample_is_trained_on(lengths):
    ends = np.cumsum(lengths)
    records = [
        Record(np.ones((n, 1)), np.arange(e - n, e, 1.0)[:, None])
        for n, e in zip(lengths, ends, strict=True)
    ]
    folds = split(records, 4)
    assert len(folds) == 4
    for fold in folds:
        assert not np.intersect1d(fold.targets(), np.concatenate([r.y for r in fold.train])).size
        assert total(fold.train) > 0.6 * ends[-1]
        for part in fold.train + [
            stretch.record for stretch in fold.held
        ]:  # none crosses from one experiment into the next
            assert len(set(np.searchsorted(ends, part.y[np.isfinite(part.y)], "right"))) == 1


def test_the_work_on_a_long_record_is_bounded():
    records = [Record(np.ones((10**6, 1)), np.zeros((10**6, 1)))]
    assert total(sample(records, 8000)) < 10_000
    assert total([stretch.record for stretch in split(records, 1)[0].held]) < 50_000


@pytest.mark.parametrize("delay", [0, 12, 70])
def test_the_dead_time_is_found(draws, delay):
    (found,) = arx.dead_times(filtered(draws, [0.8, 0.5], 1500, delay, noise=0.05))
    assert max(0, delay - 4) <= found <= delay


def test_the_order_of_a_noisy_resonant_plant_is_found(draws):
    poles = [0.97 * np.exp(0.3j), 0.97 * np.exp(-0.3j), 0.9 * np.exp(1j), 0.9 * np.exp(-1j)]
    found = linear_search(filtered(draws, poles, 3000, noise=0.03))
    assert found.best.score < 0.033
    model = found.small.models[0]
    np.testing.assert_allclose(
        np.sort_complex(np.linalg.eigvals(model.A)), np.sort_complex(poles), atol=0.01
    )


@pytest.mark.parametrize(
    ("poles", "hold", "expected"),
    [([0.5], 1, []), ([1.0, 0.6], 1, [True]), ([0.98, 0.97], 20, [False])],
    ids=["quick", "integrator", "slow"],
)
def test_the_time_scale_is_found(draws, poles, hold, expected):
    records = filtered(draws, poles, 8000, hold=hold)
    found = linear_search(records).best
    assert found.score < 0.02
    assert [v.integrates for v in views.suggested(found.models, records)][:1] == expected


def test_a_model_of_the_changes_at_a_low_rate_is_lifted_to_the_record(draws):
    records, view = filtered(draws, [1.0, 0.97], 4000, noise=0, hold=40), views.View(4, (0.002,))
    slow = linear_search(view.of(records)).small.models[0]
    (u, y), lifted = records[0], view.lifted(slow, records)
    assert judging.score(lifted.simulate(u, y[:50]), y) < 0.05


def test_unstable_models_are_mended_or_discarded(draws):
    records = filtered(draws, [0.5], 300)
    growing = Model.of(np.array([[1.25, 1, 0], [1, 0, 0]]), 1)
    assert not judging.is_stable(growing, records)
    assert stabilised(growing).A.item() == pytest.approx(0.8)
    assert judging.is_stable(stabilised(growing), records)
