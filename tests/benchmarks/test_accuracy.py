"""The accuracy benchmark and the race, at a tiny size and on generated files."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import torch_ekf as ekf
from benchmarks import datasets, physical
from benchmarks.accuracy import recipes
from benchmarks.accuracy.__main__ import STUDIES, main
from benchmarks.race import __main__ as race
from benchmarks.race import tune
from benchmarks.race.curves import Curve, load_curves
from benchmarks.race.settings import Search

RECORDS = {
    "silverbox": ["test_multisine", "test_arrow_full", "test_arrow_no_extrapolation"],
    "wiener_hammerstein": ["test"],
    "cascaded_tanks": ["test"],
}


@pytest.fixture
def data(tmp_path):
    def write(name, header, table):
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header=header, comments="")

    for name, tests in RECORDS.items():
        for part in ["train", *tests]:
            record = ekf.data.nonlinear_plant(400 if part == "train" else 80, noise=0.01)
            write(f"{name}_{part}", "u,y", np.hstack(record))
    x = np.random.default_rng(0).normal(size=(200, 9))
    for name in "kin8nm", "concrete":
        write(f"uci_{name}", "x1,x2,x3,x4,x5,x6,x7,x8,y", np.c_[x[:, :8], x[:, :2].sum(1)])
        write(f"uci_{name}_test_rows", "split,row", [[0, row] for row in range(20)])
    for part in "train", "test":
        write(f"gas_turbine_{part}", "AT,AP,AH,AFDP,GTEP,TIT,TAT,TEY,CDP,NOX", np.c_[x, x[:, 0]])
        write(f"etth2_{part}", "y1,y2,y3,y4,y5,y6,y7", x[:60, :7])
    return tmp_path


def test_every_study_runs_and_reports(data, capsys):
    main(["--data", str(data), "--plots", str(data), "--scale", "0.002", "--seeds", "1"])
    sections = dict(part.split("\n", 1) for part in capsys.readouterr().out.split("## ")[1:])
    assert list(sections) == [*STUDIES, "Targets"]
    for text in sections.values():
        assert "| --- |" in text
        assert not {"nan", "inf"} & set(text.split())


def test_the_race_scores_each_runner_draws_and_resumes(data, capsys, monkeypatch):
    def run(options):
        arguments = ["race", "--data", str(data), "--out", str(data), *options.split()]
        monkeypatch.setattr(sys, "argv", arguments)
        race.main()
        return load_curves(data)

    monkeypatch.setattr(race, "prepare_process", lambda: None)  # it would pin the tests to a core
    runners = ["adam", "lbfgs", "ekf"]
    curves = run(f"--tasks silverbox kin8nm --budget 0.3 --seeds 0 --runners {' '.join(runners)}")
    assert sorted(curve.runner for curve in curves) == sorted(2 * runners)
    assert all(curve.final < 0.5 for curve in curves if curve.task == "kin8nm")
    assert len(capsys.readouterr().out.splitlines()) == 2 + len(curves)
    assert (data / "race.png").exists()

    monkeypatch.setattr(race.report, "plot", lambda *_: None)
    resumed = run("--tasks kin8nm --budget 0.3 --seeds 0 1 --runners adam")
    assert [curve for curve in resumed if curve.seed == 0] == curves
    assert [(c.task, c.runner) for c in resumed if c.seed == 1] == [("kin8nm", "adam")]
    assert "| Adam | 2 |" in capsys.readouterr().out


@pytest.mark.parametrize(("by_time", "score"), [(True, "2"), (False, "0.05")])
def test_a_trial_scores_its_time_or_its_final_error(by_time, score, data, capsys, monkeypatch):
    def measure(runner, task, _, budget, seed, settings):
        cpu = [0.5, [1, 9, 2][seed], 10]
        return Curve(task.name, runner, seed, budget, settings, 0, cpu, cpu, [0.1, 0.07, 0.05])

    monkeypatch.setattr(tune, "SEARCHES", {("kin8nm", "adam"): Search(1, {}, [({}, 0)], by_time)})
    monkeypatch.setattr(tune, "measure", measure)
    monkeypatch.setattr(tune, "prepare_process", lambda: None)
    monkeypatch.setattr(sys, "argv", ["tune", "--data", str(data)])
    tune.main()
    assert f": {score} (" in capsys.readouterr().out


def test_the_manual_shows_the_recipes_that_are_measured():
    page = (Path(__file__).parents[2] / "docs" / "results.md").read_text(encoding="utf-8")
    shown = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    assert Path(recipes.__file__).read_text(encoding="utf-8").endswith(shown)


def test_a_physical_fit_and_its_standard_errors_are_those_of_least_squares():
    x = torch.linspace(0.5, 6, 24, dtype=torch.float64)[:, None]
    law, start = physical.LAWS["Chwirut2"], torch.tensor([0.15, 0.008, 0.01], dtype=x.dtype)
    y = law(torch.tensor([0.17, 0.005, 0.012]), x) + torch.randn_like(x)
    best, covariance = curve_fit(
        lambda _, *b: (law(b, x) - y).flatten().numpy(), None, [0] * 24, start.tolist()
    )
    best, deviations = torch.tensor(best), torch.tensor(covariance).diagonal().sqrt()
    rss = (law(best, x) - y).square().sum().item()
    problem = datasets.Certified("Chwirut2", x, y, best, deviations, (start,), rss)
    rmse, rough, exact = physical.run(problem, start, epochs=40, seed=0)
    assert rmse < 1.01
    assert ((rough > 0.9) & (rough < 3)).all()
    assert ((exact - 1).abs() < 0.02).all()
