"""The `torch-ekf` command, run as a user runs it."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_ekf as ekf
from torch_ekf.sysid.command import main

LEARN = "identify train.csv --inputs u w --outputs a b --effort quick"


@pytest.fixture(autouse=True)
def new(tmp_path, monkeypatch, rig, brief):
    monkeypatch.chdir(tmp_path)
    train = pd.concat([rig(400, 0).assign(day="mon"), rig(300, 1).assign(day="tue")])
    header, rows = train.to_csv(index=False).split("\n", 1)
    Path("train.csv").write_text(f"{header}\nPa,V,m,K,\n{rows}")
    new = pd.concat([rig(200, 2).assign(day="wed"), rig(150, 3).assign(day="thu")])
    new.to_csv("new.csv", index=False)
    return new


def test_identify_reports_scores_saves_and_plots(new, capsys):
    main(f"{LEARN} --record day --test new.csv --save plant.pt".split())
    plant, printed = ekf.Plant.load("plant.pt"), capsys.readouterr().out
    assert str(plant) in printed
    misses = [(plant.simulate(d, d[:50]).b - d.b)[50:] for _, d in new.groupby("day")]
    shown = re.search(r"Test RMSE.*\na .*\nb +(\S+)", printed)[1]
    assert float(shown) == pytest.approx(pd.concat(misses).pow(2).mean() ** 0.5, rel=1e-3)
    assert Path("plant.png").exists()


def test_simulate_writes_each_experiments_run(plant, new, capsys):
    plant.save("plant.pt")
    main(["simulate", "plant.pt", "new.csv", "--record", "day", "--band", "0.9", "-o", "run.csv"])
    written, thursday = pd.read_csv("run.csv"), new[200:]
    assert list(written) == ["day", "a", "b", "a_low", "b_low", "a_high", "b_high"]
    expected = np.hstack(plant.simulate(thursday, thursday[:50], band=0.9))
    np.testing.assert_allclose(written[200:].drop(columns="day"), expected)
    thursday[["w", "u"]].to_csv("inputs.csv", index=False)
    main(["simulate", "plant.pt", "inputs.csv"])
    printed = capsys.readouterr()
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed.out)), plant.simulate(thursday))
    assert "zero state" in printed.err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required"),
        ("identify train.csv --inputs u", "--outputs"),
        (f"{LEARN} --record batch", "no column is named 'batch'"),
        (f"{LEARN} --save train.csv", "would overwrite"),
        (f"{LEARN} --plot a.txt", "must end in"),
        (f"{LEARN} --test absent.csv", "Cannot open"),
        (f"{LEARN} --test new.csv --window 500", "no output after"),
        (f"{LEARN} --seed -1", "seed"),
        ("simulate train.csv new.csv", "not a saved Plant"),
        ("simulate absent.pt new.csv", "No such file"),
        ("simulate plant.pt new.csv -o new.csv", "would overwrite"),
    ],
)
def test_a_mistake_gets_one_line(command, cause):
    with pytest.raises(SystemExit, match=f"^error: .*{cause}"):
        main(command.split())
