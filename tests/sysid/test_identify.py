"""`identify` on the data that users have, and wherever it runs."""

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster
from scipy import signal
from torch import nn

import torch_ekf as ekf
from torch_ekf.sysid.search.recipes import EFFORTS

pytestmark = [pytest.mark.usefixtures("brief"), pytest.mark.filterwarnings("error::RuntimeWarning")]
U, NOISE = np.random.default_rng(0).normal(size=(2, 400))
Y = signal.lfilter([0, 1], [1, -0.6], U) + 0.05 * NOISE


def identify(*data, **options):
    return ekf.identify(*data, **{"effort": "quick", "progress": False, **options})


class Rectifier(nn.Module):
    """A lag of |u|, with a state in two parts."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([0.3, 1.0, -0.8, 0.0]))

    def forward(self, x, state=None):
        (level, last), outputs = state or (torch.zeros(len(x), 1), torch.zeros(len(x), 1)), []
        pole, gain, offset, centre = self.weights
        for u in x.unbind(1):
            level, last = pole * level + gain * (u - centre).abs() + offset, level
            outputs.append(level)
        return torch.stack(outputs, 1), (level, last)


def test_a_plain_linear_series_with_spikes_gets_a_linear_model_and_nothing_global_changes():
    before = torch.get_rng_state(), torch.get_default_dtype()
    with torch.no_grad():
        plant = identify(U[:300].tolist(), np.where(np.arange(300) % 120 == 7, -999, Y[:300]))
    assert "3 lone values of 'y'" in str(plant)
    assert all(name.startswith("linear") and "units" not in name for name in plant.report.members)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert torch.get_default_dtype() == before[1]
    assert (plant.simulate(U[300:], Y[300:310]) - Y[300:]).std() < 0.06


def test_a_series_with_no_input_is_forecast():
    time = np.arange(500)
    y = 7 + np.sin(0.3 * time) + 0.5 * np.sin(0.71 * time) + 0.01 * np.resize(NOISE, 500)
    plant = identify(None, y[:400])
    assert np.abs(plant.simulate(None, y[400:440], steps=100) - y[400:]).max() < 0.1
    assert plant(torch.zeros(2, 5, 0))[0].shape == (2, 5, 1)
    with pytest.raises(ValueError, match="steps="):
        plant.simulate(None, y[:50])


def test_it_warns_when_nothing_beats_the_mean_and_ignores_constant_columns():
    inputs = pd.DataFrame({"u": U, "off": 3.0})
    with pytest.warns(RuntimeWarning, match="No model of 'noise'") as caught:
        plant = identify(inputs, pd.DataFrame({"y": Y, "noise": NOISE[::-1], "flat": 0.1}))
    assert len(caught) == 1
    assert "'off' is constant" in str(plant)
    assert (plant.simulate(inputs).flat == 0.1).all()


def test_it_warns_of_a_plant_that_is_unstable_without_its_controller():
    y = signal.lfilter([0, 1], [1, -(1.1 - 0.5)], U)
    with pytest.warns(RuntimeWarning) as caught:
        identify(U - 0.5 * y, y + 0.001 * NOISE)
    assert any("unstable (a pole of size 1.100)" in str(w.message) for w in caught)


def test_a_short_nonlinear_record_gets_many_members_that_differ(monkeypatch):
    monkeypatch.setitem(EFFORTS, "quick", EFFORTS["quick"]._replace(team=1, folds=2, members=4))
    y = np.tanh(2 * Y)
    plant = identify(U[:300], y[:300])
    assert len({member.output.sum().item() for member in plant.members}) == 4
    error = (plant.simulate(U[300:], y[300:310]) - y[300:]).std()
    assert error < 0.5 * plant.report.linear_error[0]


def test_the_users_own_model_can_win_and_be_saved(tmp_path):
    y = signal.lfilter([1], [1, -0.6], np.abs(U)) + 0.001 * NOISE
    plant = identify(U, y, models=[Rectifier])
    assert plant.report.members[0] == "models[0]"
    plant.save(tmp_path / "plant.pt")
    with pytest.raises(ValueError, match="models="):
        ekf.Plant.load(tmp_path / "plant.pt")
    loaded = ekf.Plant.load(tmp_path / "plant.pt", models=[Rectifier])
    assert np.abs(loaded.simulate(U[100:], y[100:110]) - y[100:]).max() < 0.02
    np.testing.assert_allclose(
        loaded(torch.tensor(U)[None, :20, None])[0].detach().flatten(),
        plant.simulate(U[:20]),
        atol=1e-5,
    )


def test_the_result_does_not_depend_on_where_it_ran():
    def run(**options):
        plant = identify(U, np.tanh(Y), **options)
        return plant.report.ranking, plant.simulate(U).tolist()

    here = run(seed=3)
    assert run(seed=4) != here
    assert run(seed=3, n_jobs=2) == here
    local = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    local |= {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=2, processes=False, **local)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert run(seed=3) == here
        assert cluster.scheduler.n_tasks > 0


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ((U, Y[1:]), {}, "same number of time steps"),
        (([U, U], [Y]), {}, "2 records of inputs and 1"),
        (([U, np.c_[U, U]], [Y, Y]), {}, "same columns"),
        ((U[:20], Y[:20]), {}, "at least 40"),
        ((U, 0 * Y), {}, "Every output is constant"),
        ((U, np.nan * Y), {}, "'y' has no numbers"),
        ((U, np.r_[Y[:30], np.nan * Y[30:]]), {}, "Only 30 samples"),
        ((np.r_[np.inf, U[1:]], Y), {}, "infinity in row 0"),
        ((pd.DataFrame({"u": U, "note": "a"}), Y), {}, "real numbers only"),
        ((pd.DataFrame({"t": pd.date_range("2020", periods=400)}), Y), {}, "dates"),
        ((U, None), {}, "targets is empty"),
        ((U, Y), {"effort": "hard"}, "'thorough'"),
        ((U, Y), {"n_jobs": 0}, "n_jobs"),
        ((U, Y), {"models": [ekf.nn.RMLP("1-2R-1")]}, "must make a new module"),
        ((U, Y), {"models": lambda: ekf.nn.RMLP("1-2R-2")}, "the data has 1"),
        ((U, Y), {"models": [nn.Linear]}, "no state"),
    ],
)
def test_bad_data_is_refused_with_its_cause(data, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        identify(*data, **options)
