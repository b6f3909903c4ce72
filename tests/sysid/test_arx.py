"""The ARX models: how many lags a short record gets, and a pole held at 1."""

import numpy as np
import pytest
from scipy import linalg, signal

from torch_ekf.sysid.search import arx, baseline
from torch_ekf.sysid.search.records import Record


@pytest.fixture
def draws():
    return np.random.default_rng(0)


def series(y):
    return [Record(np.zeros((len(y), 1)), ((y - y.mean()) / y.std())[:, None])]


def winner(records):
    return baseline.search(records, 4, 0.2).entrants[0]


def test_a_hundred_samples_are_enough_for_three_lags_of_three_inputs(draws):
    u = draws.normal(size=(100, 3))
    taps = [0, 0, 0, 1], [0, 1, 0, -1], [1, 0, 1]
    y = sum(signal.lfilter(b, [1, -0.5], column) for b, column in zip(taps, u.T, strict=True))
    y = y / y.std() + 0.02 * draws.normal(size=100)
    assert winner([Record(u, y[:, None])]).score < 0.05


def test_ten_years_of_months_are_enough_for_any_yearly_shape(draws):
    y = np.tile(draws.normal(size=12), 10) + 0.05 * draws.normal(size=120)
    assert winner(series(y)).score < 0.15


def test_the_fit_with_a_pole_at_one_is_least_squares_on_the_changes(draws):
    u = draws.normal(size=400)
    y = signal.lfilter([0, 1, 0.5], np.poly([0.97, 0.6]), u + 0.5 * draws.normal(size=400))
    t = np.arange(2, 400)
    columns = np.column_stack([y[t - 1] - y[t - 2], u[t], u[t - 1], u[t - 2], np.ones(len(t))])
    a, *b, _ = np.linalg.lstsq(columns, y[t] - y[t - 1], rcond=None)[0]

    model = arx.fitted([Record(u[:, None], y[:, None])], arx.Design(2, 1, 1e-14, integrates=True))
    pulse, rest = np.eye(30)[:, :1], np.zeros(2)
    response = model.run(pulse, rest) - model.run(0 * pulse, rest)
    np.testing.assert_allclose(response, signal.lfilter(b, np.poly([1, a]), pulse, 0), atol=1e-7)


@pytest.mark.parametrize("scale", [1, 4])
def test_only_the_output_that_integrates_gets_the_pole(draws, scale):
    u = draws.normal(size=(1000, 1))
    y = np.hstack([signal.lfilter([0, 1], [1, -pole], u, 0) for pole in (0.6, 0.999)])
    y = y / y.std(0) + 0.01 * draws.normal(size=y.shape)
    model = arx.fitted([Record(u, y)], arx.Design(3, scale, 1e-6, integrates=True))
    (mode,) = linalg.null_space(np.eye(model.states) - model.A, 1e-9).T
    quick, slow = np.abs(model.output[model.states :, : model.states] @ mode)
    assert quick < 0.02 * slow


def test_a_trend_is_carried_on(draws):
    time = np.arange(500)
    y = np.exp(time / 400) + 0.1 * np.sin(time * np.pi / 6) + 0.01 * draws.normal(size=500)
    (record,) = series(y)
    known, (u, y) = [record.cut(0, 400)], record.cut(350)
    design = winner(known).design
    assert design.integrates
    run = arx.fitted(known, design).simulate(u, y[:50])
    assert (run - y[38:50].mean())[-12:].mean() == pytest.approx(
        y[-12:].mean() - y[38:50].mean(), rel=0.1
    )


@pytest.mark.parametrize("wander", [0.0, 0.002])
def test_a_plant_that_settles_gets_no_integrator_though_its_sensor_drifts(draws, wander):
    u = draws.normal(size=(600, 1))
    y = signal.lfilter([0, 1], [1, -0.8], u, 0) + 0.1 * draws.normal(size=u.shape)
    y += wander * np.cumsum(1 + draws.normal(size=u.shape), 0)
    entrants = baseline.search([Record(u, y / y.std())], 4, 0.2).entrants
    assert not any(c.design and c.design.integrates for c in entrants)
