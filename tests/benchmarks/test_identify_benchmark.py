import json

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks.identify.__main__ import main
from torch_ekf.sysid.search.recipes import EFFORTS, Effort, Round


def test_it_scores_both_methods_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(EFFORTS, "quick", Effort(0.05, 1, (Round(1, 1, 0),), 1, 1, 1))
    draws = np.random.default_rng(0)
    for part in "train", "test":
        u, noise = draws.normal(size=(2, 600))
        y = signal.lfilter([0, 0, 0, 1], [1, -1.2, 0.5], u)
        table = pd.DataFrame({"u": u, "y": y + 0.01 * y.std() * noise})
        table.to_csv(tmp_path / f"dryer_{part}.csv", index=False)
    results = tmp_path / "results.jsonl"
    command = f"--data {tmp_path} --results {results} --only dryer --effort quick --seeds"
    for seeds in "1", "2":
        main([*command.split(), seeds])
    runs = [json.loads(line) for line in results.read_text().splitlines()]
    assert [(r["effort"], r["seed"]) for r in runs] == [("arx", 0), ("quick", 0), ("quick", 1)]
    assert all(0.009 < r["errors"][""][0] < 0.012 for r in runs)
    assert capsys.readouterr().out.endswith("| 2 |\n")
