"""The demo, run as a user runs it."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torch_ekf as ekf
from torch_ekf.demo.cli import main

RECORDS = "--train train.csv --test test.csv"
COLUMNS = f"{RECORDS} --inputs u w --outputs a b"


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    """Two records in awkward units, written to the working directory."""
    monkeypatch.chdir(tmp_path)
    tables = {}
    for name, steps in ("train", 1500), ("test", 200):
        u, y = ekf.data.coupled_plant(steps + 100, noise=0.01, dtype=torch.float64)
        values = torch.cat([u, y], 1)[100:].numpy() * [1e3, 1, 1e-6, 50] + [5e4, 0, 0, 300]
        tables[name] = pd.DataFrame(values, columns=["u", "w", "a", "b"]).assign(flat=0.1)
    write(tables)
    return tables


def write(tables):
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)


def row(text, name):
    cells = re.search(rf"^{name}  +(.*)$", text, re.MULTILINE)[1]
    return [float(cell.replace(",", "")) for cell in cells.split()]


def test_the_simulated_plant_beside_adam(tmp_path, capsys):
    main(["--steps", "300"])
    text = capsys.readouterr().out
    steps, seconds, error = row(text, "EKF")
    assert steps == 300
    assert error < 0.3 * row(text, "Training mean")[0]
    assert row(text, "Adam, longer")[1] >= row(text, "Adam, same time")[1] >= seconds
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_saved_model_gives_the_printed_errors(tables, capsys):
    main(f"{COLUMNS} --model 2,6 --steps 1000 --save m.pt --plot fit.svg".split())
    printed = row(capsys.readouterr().out, "EKF")[2:]
    saved = torch.load("m.pt", weights_only=True)
    assert (saved["model"], saved["arguments"]) == ("StateSpace", (2, 2, 2, 6))
    net = getattr(ekf.nn, saved["model"])(*saved["arguments"])
    net.load_state_dict(saved["state_dict"])
    u, y = (torch.tensor(tables["test"][saved[side]].to_numpy()) for side in ("inputs", "outputs"))
    u = ((u - saved["input_mean"]) / saved["input_scale"]).float()
    state = ekf.estimate_state(
        net, u[:50], ((y - saved["output_mean"]) / saved["output_scale"])[:50]
    )
    simulated = saved["output_mean"] + saved["output_scale"] * net(u[None], state)[0][0].detach()
    errors = (simulated - y)[50:].square().mean(0).sqrt()
    np.testing.assert_allclose(printed, errors, rtol=2e-3)
    assert (errors < 0.2 * y.std(0)).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_gaps_and_constant_columns(tables, capsys):
    for table in tables.values():
        table.loc[[0, 70], "u"] = table.loc[60:90, "a"] = np.nan
        table["switch"] = 0.3
    tables["test"]["switch"] = 1e6  # training says nothing about this, so it must have no effect
    write(tables)
    main(f"{RECORDS} --inputs u w switch --outputs a flat b --steps 600".split())
    text = capsys.readouterr().out
    (a, flat, b), spread = row(text, "EKF")[2:], row(text, "Training mean")
    assert flat == 0
    assert a < 0.3 * spread[0]
    assert b < 0.3 * spread[2]
    for note in "'switch' is constant", "'flat' is constant", "gaps in 32 rows", "interpolates":
        assert note in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--train train.csv", "also give --test and --inputs and --outputs"),
        (f"{COLUMNS} --test absent.csv", "Cannot open absent.csv"),
        (f"{COLUMNS} --test short.csv", "Give a longer record"),
        (f"{COLUMNS} --train short.csv", "--train has 40 rows"),
        (f"{COLUMNS} --inputs v", "no column is named 'v'"),
        (f"{COLUMNS} --outputs flat", "Every output is constant"),
        (f"{COLUMNS} --model 1-10R-1", "as 2-10R-2 does"),
        (f"{COLUMNS} --save ./train.csv", "would overwrite train.csv"),
        ("--model lstm", "Cannot read --model"),
        ("--model 1-10-1", "has no memory"),
        ("--model 1-1500R-1", "Choose a smaller --model"),
        ("--steps 0", "--steps must be"),
        ("--steps many", "invalid int value"),
        ("--seed -1", "--seed must be"),
        ("--plot fit.doc", "must end in"),
        ("--plot nowhere/fit.png", "no directory nowhere"),
        ("--save .", "is a directory"),
        ("--save demo.png", "would overwrite"),
    ],
)
def test_mistakes_end_in_one_line_before_training(arguments, message, tables, monkeypatch):
    write({"short": tables["test"][:40]})
    monkeypatch.setattr(ekf.MultistreamEKF, "update", lambda *_, **__: pytest.fail("it trained"))
    with pytest.raises(SystemExit, match=message) as stopped:
        main(arguments.split())
    assert "\n" not in stopped.value.code


@pytest.mark.parametrize("package", ["pandas", "matplotlib"])
def test_a_missing_package_names_the_extra(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SystemExit, match=rf"needs {package}.*torch-ekf\[demo\]"):
        main(COLUMNS.split())
