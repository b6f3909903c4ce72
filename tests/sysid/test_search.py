"""The parts of the search, each against a plant whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

from torch_ekf.nn import RMLP, StateSpace
from torch_ekf.sysid.members import UNITS, Network, trimmed_mean
from torch_ekf.sysid.search import arx, baseline, judging, refit, training, views
from torch_ekf.sysid.search.derivatives import Derivatives, Whitening, gradient
from torch_ekf.sysid.search.descent import Manner
from torch_ekf.sysid.search.finish import finished
from torch_ekf.sysid.search.jobs import Setting
from torch_ekf.sysid.search.linear import _modal, anchored, grown, missed_resonance, with_mode
from torch_ekf.sysid.search.model import Model, stabilised
from torch_ekf.sysid.search.records import Record, sample, split, total


@pytest.fixture
def draws():
    return np.random.default_rng(0)


def random_model(draws, unit="tanh", states=5, units=3):
    output = 0.15 * draws.normal(size=(states + 2, states + 2 + 1 + units)) / (1 + states // 8)
    model = Model.of(output, states, 0.4 * draws.normal(size=(units, states + 3)), unit)
    return replace(model, reach=np.full(units, 0.8))


def filtered(draws, poles, length, delay=0, noise=0.01, hold=1):
    u = draws.normal(size=(length // hold, 1)).repeat(hold, 0)
    y = signal.lfilter([0] * delay + [1], np.poly(poles).real, u, axis=0)
    return [Record(u, (y - y.mean()) / y.std() + noise * draws.normal(size=y.shape))]


def linear_search(records):
    return baseline.search(records, 1, 0.2)


def autograd_jacobian(model, u, x):
    """The run of the tensor module, and its derivatives by hidden, output and the state."""

    def run(hidden, output, state):
        weights = {"output": output} | ({"hidden": hidden} if len(hidden) else {})
        arguments = torch.tensor(u)[None], state[None]
        return torch.func.functional_call(network, weights, arguments)[0][0]

    network, point = Network.of(model), tuple(map(torch.tensor, (model.hidden, model.output, x)))
    parts = torch.autograd.functional.jacobian(run, point)
    return run(*point).numpy(), torch.cat([part.flatten(2) for part in parts], 2).numpy()


@pytest.mark.parametrize(
    ("unit", "states", "units", "length"),
    [
        *((unit, 5, 3, 12) for unit in UNITS),
        ("tanh", 9, 11, 70),
        ("tanh", 1, 8, 5),
        ("tanh", 8, 0, 9),
    ],
)
def test_the_kernels_match_the_module_and_autograd(draws, unit, states, units, length):
    model = random_model(draws, unit, states, units)
    if not units:  # in blocks, whose zeros the kernel passes over
        model.A[:] *= np.arange(states)[:, None] // 2 == np.arange(states) // 2
    u, x = draws.normal(size=(length, 2)), draws.normal(size=states)
    (y, path), (expected_y, J) = model.trace(u, x), autograd_jacobian(model, u, x)
    np.testing.assert_allclose(y, expected_y, atol=1e-12)

    J[..., -states:] = J[..., -states:] @ model.prior.root
    y[2, 0], noise, pole = np.nan, np.array([0.5, 2]), np.array([0.9, 0.3])
    white = J / noise[:, None]
    white[1:] = (white[1:] - pole[:, None] * white[:-1]) / np.sqrt(1 - pole**2)[:, None]
    white[2, 0], white[3, 0] = 0, J[3, 0] / noise[0]
    whitening, chosen = Whitening.of(y, noise, pole), draws.random(model.size) < 0.7
    kept, derivatives = np.arange(length) % 3 != 1, Derivatives(model, chosen)
    parts = slice(3), slice(3, None)
    rows = np.vstack([derivatives.along(u[t], path[t], whitening.cut(t), kept[t]) for t in parts])
    expected = white[kept].reshape(len(rows), -1)[:, np.append(chosen, [True] * states)]
    np.testing.assert_allclose(rows[:, : chosen.sum() + states], expected, atol=1e-11)

    error = draws.normal(size=y.shape)
    found = np.concatenate(gradient(model, u, path, whitening.transposed(error)))
    np.testing.assert_allclose(found, np.tensordot(error, white), atol=1e-10)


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


def test_a_whitened_finish_is_not_misled_by_a_wandering_sensor(draws):
    truth, u = Model.of(np.array([[0.6, 1, 0], [1, 0, 0]]), 1), draws.normal(size=(600, 1))
    y = truth.run(u, np.zeros(1)) + 0.1 * draws.normal(size=(600, 1)).cumsum(0)
    fits = (finished(truth, [Record(u, y)], 1, 10, Manner(whitens=w)) for w in (True, False))
    white, plain = (
        np.abs(m.observability(30) * m.output[0, 1] - truth.observability(30)).sum() for m in fits
    )
    assert white < min(0.05, plain / 2)


def test_weight_on_the_peaks_fits_them_better(draws):
    u = signal.lfilter([0.2], [1, -0.98], draws.normal(size=(4000, 1)), axis=0)
    y, start = u + 0.1 * u**3, Model.of(np.array([[0.1, 0.1, 0], [0.1, 1, 0]]), 1)
    fits = (finished(start, [Record(u, y)], 1, 10, Manner(peaks=p)) for p in (True, False))
    stressed, plain = (np.abs(m.simulate(u, y[:20]) - y).max() for m in fits)
    assert stressed < 0.8 * plain


def test_a_missed_resonance_is_found_and_added(draws):
    u = draws.normal(size=(8000, 1))
    modes = [
        signal.lfilter([0, gain], [1, -2 * 0.98 * np.cos(angle), 0.98**2], u, axis=0)
        for gain, angle in [(0.1, 0.3), (0.2, 1.0), (0.05, 0.6)]
    ]
    both, records = [Record(u, modes[0] + modes[1])], [Record(u, sum(modes))]
    model = _modal(linear_search(both).small.models[0], both)
    assert model.is_modal
    assert missed_resonance(model, [Record(u, both[0].y + 0.1 * u[::-1])], draws) is None
    pole = missed_resonance(model, records, draws)
    assert np.angle(pole) == pytest.approx(0.6, abs=0.03)
    larger = finished(with_mode(model, records, pole, draws), records, 1, 20, Manner())
    assert np.abs(larger.simulate(u, records[0].y[:50]) - records[0].y).max() < 1e-3


def test_polynomials_join_the_team_only_if_they_explain_the_plant(draws):
    def candidate(line, unit, score):
        run = score * np.stack([np.ones((4, 1))] * 2)
        return judging.Candidate(unit, line, [random_model(draws, unit)], run, score, 1, Manner())

    def team(polynomial, linear):
        kinds = [(1, "tanh", 1.0), (2, "cubic", polynomial), (0, "tanh", linear)]
        ranked = [candidate(*kind) for kind in kinds]
        return {c.line for c in judging.teams(ranked, np.zeros((4, 1)), 5, 0.01)[0]}

    assert (team(1.05, 20), team(1.2, 20), team(1.05, 5)) == ({1, 2}, {1}, {1})


@pytest.mark.parametrize(
    ("missed", "lines"), [([1, 0.1], [0]), ([1, 0.5], [1, 0]), ([1, 1], [1]), ([-1, 1], [1])]
)
def test_the_linear_model_has_half_the_team_where_a_network_gains_little(missed, lines, draws):
    def candidate(line, errors):
        run, model = np.array([errors] * 2)[..., None], random_model(draws)
        return judging.Candidate("", line, [model], run, np.hypot(*errors) / 2**0.5, 1, Manner())

    ranked = [candidate(1, [1.0, 0.0]), candidate(0, missed)]
    assert [c.line for c in judging.teams(ranked, np.zeros((2, 1)), 1, 0.04)[0]] == lines


@pytest.mark.parametrize(
    ("drive", "pole", "lines"), [(0, 1.0, [1, 0]), (0, 0.9, [1, 2, 0]), (1, 1.0, [1, 2, 0])]
)
def test_on_a_series_with_a_trend_a_network_must_gain_clearly(drive, pole, lines, draws):
    (fold,) = split([Record(np.full((400, 1), drive), draws.normal(size=(400, 1)))], 1)
    model = Model.of(np.array([[pole, 0, 0], [1, 0, 0]]), 1)
    ranked = [
        judging.Candidate("", line, [model], fold.targets(), score, 1, Manner())
        for line, score in [(1, 0.5), (2, 0.9), (0, 1.0)]
    ]
    assert [c.line for c in judging.eligible(ranked, fold)] == lines


@pytest.mark.parametrize("line", [0, 1])
def test_a_pole_slower_than_a_short_record_counts_against_any_model(line, draws):
    folds = split([Record(*draws.normal(size=(2, 1000, 1)))], 2)

    def rank(pole):
        model = Model.of(np.array([[0.5, 1, 0, pole - 0.5], [1, 0, 0, 0]]), 1, np.eye(1, 3))
        runs = [np.stack([fold.targets() + 1] * 2) for fold in folds]
        return judging.judged("", line, [model] * 2, runs, folds, Manner()).rank

    assert rank(0.9999) > 1.05 * rank(0.9)


def test_a_lone_winner_gets_company_where_that_is_asked_for(draws):
    ranked = [
        judging.Candidate("", line, [random_model(draws)], np.full((2, 4, 1), e), e, 1, Manner())
        for line, e in [(1, 1.0), (2, 4.0), (3, 4.1), (4, 4.2), (0, 20.0)]
    ]
    sizes = [len(judging.teams(ranked, np.zeros((4, 1)), 5, 1.0, least)[0]) for least in (1, 3)]
    assert sizes == [1, 3]


@pytest.mark.parametrize(("creep", "is_stable"), [(0.0, True), (2e-3, False)])
def test_an_integrator_that_slowly_runs_away_under_a_harder_input_is_unstable(creep, is_stable):
    u = np.sign(np.sin(np.arange(20_000) / 50 + 0.01))[:, None]
    output = np.array([[1, 0.01, creep, creep], [1, 0, 0, 0]])
    model = Model.of(output, 1, np.array([[0, 100.0, -110]]))
    model.free[:, 0] = False
    assert judging.is_stable(model, [Record(u, model.run(u, np.zeros(1)))]) == is_stable


def test_a_mode_that_the_units_make_unstable_is_mirrored(draws):
    output = np.zeros((5, 7))
    output[:4, :4], output[3, 6], output[4, 3] = 0.5 * np.eye(4), 0.75, 1
    model = Model.of(output, 4, np.eye(1, 6, 3))
    model.free[:4, :4] = np.arange(4)[:, None] // 2 == np.arange(4) // 2
    y = stabilised(model).run(np.zeros((3, 1)), np.array([0, 0, 0, 1e-4]))[:, 0]
    np.testing.assert_allclose(y[1:] / y[:-1], 1 / 1.25, rtol=1e-5)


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


@pytest.mark.parametrize("trend", [0.0, 0.3])
def test_a_series_with_no_input_settles_at_its_mean_unless_it_has_a_trend(trend, draws):
    y = np.cumsum(trend + draws.normal(size=(600, 1)), 0)
    y = (y - y.mean()) / y.std()
    records = [Record(np.zeros_like(y), y)]
    drift = (y[-1, 0] - y[0, 0]) / len(y) if trend else 5e-4
    model = Model.of(np.array([[1 - 1e-4, 0, drift], [1, 0, 0]]), 1)
    member = refit.checked(model, lambda: model, records, Setting(0, torch.float64))
    level = member.simulate(np.zeros((200_000, 1)), y[-20:])[-1, 0]
    assert level == pytest.approx(drift / 1e-4 if trend else 0, abs=1e-3)


def test_anchoring_is_the_least_change_to_a_forecast_that_settles_at_zero(draws):
    output = draws.normal(size=(5, 5))
    output[:3, :3] = [[0.99, 0.3, -0.2], [0, 0.6, 0.5], [0, -0.1, 0.8]]

    def run(bias):
        model = Model.of(np.column_stack([output[:, :-1], bias]), 3)
        return model.run(np.zeros((5000, 1)), np.zeros(3))

    runs = np.stack([run(bias) for bias in np.eye(5)], -1)
    forecast, level = runs[:50].reshape(-1, 5), runs[-1]
    lagrange = np.block([[forecast.T @ forecast, level.T], [level, np.zeros((2, 2))]])
    change = np.linalg.solve(lagrange, np.append(np.zeros(5), -level @ output[:, -1]))[:5]
    found = anchored(Model.of(output, 3)).output[:, -1]
    np.testing.assert_allclose(found, output[:, -1] + change, atol=1e-4)
