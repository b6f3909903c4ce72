"""The papers' experiments, at a tiny size."""

import math

import pytest

from benchmarks.papers.__main__ import STUDIES, main
from benchmarks.studies import Target, median


def write_mill(folder):
    rows = [
        f"{case},{run},{0.1 * run + 0.01 * case},{3 * run},{case % 3},{case % 4},{case % 2}"
        for case in (1, 2, 3, 9)
        for run in (1, 2, 3)
    ]
    header = "case,run,VB,time,DOC,feed,material"
    (folder / "mill_tool_wear.csv").write_text("\n".join([header, *rows]))


def test_every_study_runs_and_reports(tmp_path, capsys):
    write_mill(tmp_path)
    main(["--data", str(tmp_path), "--plots", str(tmp_path), "--scale", "0.002", "--seeds", "1"])
    sections = dict(part.split("\n", 1) for part in capsys.readouterr().out.split("## ")[1:])
    assert list(sections) == [*STUDIES, "Targets"]
    for text in sections.values():
        assert "| --- |" in text
        assert not {"nan", "inf"} & set(text.split())
    assert "| no |" in sections["Targets"]  # so short a run cannot meet them all
    assert len(list(tmp_path.glob("papers-*.png"))) == 7


def test_tool_wear_is_skipped_without_data(tmp_path, capsys):
    main(["--only", "tool-wear", "--plots", str(tmp_path)])
    assert "Skipped: give --data" in capsys.readouterr().out


def test_wrong_data_is_refused_before_any_study(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--data", str(tmp_path), "--plots", str(tmp_path)])
    assert "has no mill_tool_wear.csv" in capsys.readouterr().err


def test_diverged_runs_count_against_a_target():
    assert median([math.nan, 1.0, 2.0]) == 2.0
    assert not Target("error", median([math.nan, math.nan, 1.0]), 2).met
