"""The benchmark loaders, on tiny generated files."""

import argparse
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks import datasets

PLANTS = [
    (
        "silverbox",
        "Silverbox",
        ["test_multisine", "test_arrow_full", "test_arrow_no_extrapolation"],
        1e3,
    ),
    ("wiener_hammerstein", "WienerHammerBenchMark", ["test"], 1e3),
    ("cascaded_tanks", "Cascaded_Tanks", ["test"], 1.0),
]


def write(path: Path, header: str, rows: int) -> np.ndarray:
    table = np.random.default_rng(rows).normal(3.0, 2.0, (rows, header.count(",") + 1))
    np.savetxt(path, table, delimiter=",", header=header, comments="")
    return table


def write_plant(directory: Path, name: str, tests: list[str]) -> list[np.ndarray]:
    parts = enumerate(["train", *tests])
    return [write(directory / f"{name}_{part}.csv", "u,y", 60 + i) for i, part in parts]


@pytest.mark.parametrize(("name", "loader", "tests", "per_volt"), PLANTS)
def test_records_are_standardised_by_training_and_scored_in_reporting_units(
    tmp_path: Path, name: str, loader: str, tests: list[str], per_volt: float
) -> None:
    train, *raw_tests = write_plant(tmp_path, name, tests)
    plant = datasets.identification(name, tmp_path)
    for record, raw in zip([plant.train, *plant.tests.values()], [train, *raw_tests], strict=True):
        assert_close(torch.cat(record, 1), torch.tensor((raw - train.mean(0)) / train.std(0)))
    for test_name, record in plant.tests.items():
        simulated = record.y + 0.5 / train[:, 1].std()
        simulated[:50] = torch.nan
        for shaped in (simulated, simulated[None], simulated[:, 0]):
            assert plant.rmse(shaped, test_name) == pytest.approx(0.5 * per_volt)


def test_scoring_starts_at_sample_fifty_and_needs_the_whole_record(tmp_path: Path) -> None:
    write_plant(tmp_path, "cascaded_tanks", ["test"])
    plant = datasets.identification("cascaded_tanks", tmp_path)
    simulated = plant.tests["test"].y.clone()
    simulated[50] += 1
    assert plant.rmse(simulated) == pytest.approx(plant.scale / 11**0.5)
    with pytest.raises(ValueError, match="61 test samples"):
        plant.rmse(simulated[50:])
    with pytest.raises(ValueError, match="one of 'test'"):
        plant.rmse(simulated, "arrow")


@pytest.mark.parametrize(("name", "loader", "tests", "per_volt"), PLANTS)
def test_without_a_directory_the_package_gives_the_same_records(
    tmp_path: Path,
    monkeypatch: pytest.MonkeyPatch,
    name: str,
    loader: str,
    tests: list[str],
    per_volt: float,
) -> None:
    train, *rest = (
        SimpleNamespace(u=t[:, 0], y=t[:, 1]) for t in write_plant(tmp_path, name, tests)
    )
    returned = (train, tuple(rest) if len(rest) > 1 else rest[0])
    package = SimpleNamespace(**{loader: lambda: returned})
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", package)
    loaded, read = datasets.identification(name), datasets.identification(name, tmp_path)
    assert_close((loaded.train, loaded.tests, loaded.scale), (read.train, read.tests, read.scale))


def test_without_directory_or_package_both_remedies_are_named(
    monkeypatch: pytest.MonkeyPatch,
) -> None:
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", None)
    with pytest.raises(ImportError, match=r"--data DIR.*pip install nonlinear_benchmarks"):
        datasets.identification("silverbox")


def test_uci_takes_its_statistics_from_the_training_rows(tmp_path: Path) -> None:
    table = write(tmp_path / "uci_kin8nm.csv", "x1,x2,x3,x4,x5,x6,x7,x8,y", 10)
    (tmp_path / "uci_kin8nm_test_rows.csv").write_text("split,row\n0,5\n0,6\n1,1\n1,0\n")
    problem = datasets.uci("kin8nm", 1, tmp_path)
    expected = torch.tensor((table - table[2:].mean(0)) / table[2:].std(0))
    assert_close(torch.cat(problem.train, 1), expected[2:])
    assert_close(torch.cat(problem.test, 1), expected[:2])
    assert_close(problem.offset + problem.scale * problem.test.y, torch.tensor(table[:2, -1:]))
    assert problem.rmse(problem.test.y[:, 0] + 1) == pytest.approx(table[2:, -1].std())
    with pytest.raises(ValueError, match="one of 0, 1, got 2"):
        datasets.uci("kin8nm", 2, tmp_path)


def test_gas_turbine_leaves_out_the_year_and_the_other_gas(tmp_path: Path) -> None:
    header = "year,AT,AP,AH,AFDP,GTEP,TIT,TAT,TEY,CDP,CO,NOX"
    train = write(tmp_path / "gas_turbine_train.csv", header, 8)
    test = write(tmp_path / "gas_turbine_test.csv", header, 5)
    expected = torch.tensor((test - train.mean(0)) / train.std(0))
    assert_close(tuple(datasets.gas_turbine(tmp_path).test), (expected[:, 1:10], expected[:, 11:]))


def test_mill_drops_runs_without_a_measurement(tmp_path: Path) -> None:
    (tmp_path / "mill_tool_wear.csv").write_text(
        "case,run,VB,time,DOC,feed,material\n1,1,0,2,1.5,0.5,1\n1,2,,4,1.5,0.5,1\n9,3,0.1,6,1,2,2\n"
    )
    wear = datasets.mill(tmp_path)
    assert wear.x.tolist() == [[2, 1.5, 0.5, 1], [6, 1, 2, 2]]
    assert (wear.y.tolist(), wear.case.tolist(), wear.run.tolist()) == (
        [[0], [0.1]],
        [1, 9],
        [1, 3],
    )


@pytest.mark.parametrize(
    ("name", "parameters", "starts", "rss"),
    [("Misra1a", [5, 7], [[1, 3], [2, 4]], 0.5), ("Norris", [9], [], 0.25)],
)
def test_nist_selects_the_problem_s_certified_values(
    tmp_path: Path, name: str, parameters: list[int], starts: list[list[int]], rss: float
) -> None:
    folder = tmp_path / "nist"
    folder.mkdir()
    table = write(folder / f"{name}.csv", "y,x", 4)
    (folder / "certified_parameters.csv").write_text(
        "dataset,parameter,start1,start2,certified,certified_sd\n"
        "Misra1a,b1,1,2,5,6\nMisra1a,b2,3,4,7,8\nNorris,B0,,,9,10\n"
    )
    (folder / "certified_rss.csv").write_text("dataset,rss\nMisra1a,0.5\nNorris,0.25\n")
    problem = datasets.nist(name, tmp_path)
    assert_close(torch.cat([problem.y, problem.x], 1), torch.tensor(table))
    assert problem.parameters.tolist() == (problem.deviations - 1).tolist() == parameters
    assert ([start.tolist() for start in problem.starts], problem.rss) == (starts, rss)


def test_a_missing_file_is_named_with_its_columns_and_source(tmp_path: Path) -> None:
    with pytest.raises(FileNotFoundError, match=r"silverbox_train\.csv.*u, y.*nonlinearbenchmark"):
        datasets.identification("silverbox", tmp_path)
    with pytest.raises(FileNotFoundError, match=r"--data DIR.*mill_tool_wear\.csv.*VB.*NASA"):
        datasets.mill(None)


@pytest.mark.parametrize(
    ("text", "message"),
    [("u,v\n1,2\n", "no column y"), ("u,y\n1,2\n3,\n", "line 3"), ("u,y\n", "no rows")],
)
def test_a_malformed_file_is_refused(tmp_path: Path, text: str, message: str) -> None:
    (tmp_path / "silverbox_train.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        datasets.identification("silverbox", tmp_path)


def test_the_data_option_is_optional() -> None:
    parser = argparse.ArgumentParser()
    datasets.add_data_argument(parser)
    assert parser.parse_args([]).data is None
    assert parser.parse_args(["--data", "csv"]).data == Path("csv")
