"""Run `identify` with no setting on each record, and print a Markdown table.

Each finished run is a line of the results file, and is not run again.
"""

import argparse
import json
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

import torch_ekf as ekf

from ..studies import Report, median, number, summary
from . import arx, records
from .records import PROTOCOLS


def measure_arx(name: str, folder: Path) -> dict:
    window = PROTOCOLS[name].window
    model = arx.validated(records.training(name, folder), window)
    errors = {
        test: records.rmse(name, pairs, [model.simulate(u, y[:window]) for u, y in pairs])
        for test, pairs in records.tests(name, folder).items()
    }
    return {"errors": errors, "members": [f"order {model.order}, delay {model.delay}"]}


def measure(name: str, folder: Path, effort: str, seed: int) -> dict:
    window, (inputs, targets) = (
        PROTOCOLS[name].window,
        zip(*records.training(name, folder), strict=True),
    )
    errors, coverage = {}, {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        started = time.process_time()
        plant = ekf.identify(inputs, targets, effort=effort, seed=seed, progress=False)
        seconds = time.process_time() - started
        for test, pairs in records.tests(name, folder).items():
            runs = [plant.simulate(u, y[:window], band=0.95) for u, y in pairs]
            errors[test] = records.rmse(name, pairs, [run for run, _, _ in runs])
            both = zip(pairs, runs, strict=True)
            inside = [((low <= y) & (y <= high))[window:] for (_, y), (_, low, high) in both]
            coverage[test] = float(np.vstack(inside).mean())
    found = {"errors": errors, "coverage": coverage, "seconds": seconds}
    return found | {"members": plant.report.members, "warnings": [str(w.message) for w in caught]}


def table(results: list[dict], effort: str) -> str:
    rows = []
    for name, protocol in PROTOCOLS.items():
        own = [r for r in results if (r["name"], r["effort"]) == (name, effort)]
        yardstick = next((r for r in results if (r["name"], r["effort"]) == (name, "arx")), None)
        for test in own[0]["errors"] if own and yardstick else ():
            errors = [np.mean(r["errors"][test]) for r in own]
            linear = np.mean(yardstick["errors"][test])
            rows.append(
                [
                    f"{name} {test}".strip(),
                    protocol.unit,
                    summary(errors) if len(own) > 1 else number(errors[0]),
                    number(linear),
                    number(median(errors) / linear),
                    f"{median(r['coverage'][test] for r in own):.0%}",
                    f"{median(r['seconds'] for r in own):.0f}",
                    len(own),
                ]
            )
    header = "Record", "Unit", "`identify`", "ARX", "Ratio", "In the 95% band", "Seconds", "Seeds"
    report = Report()
    report.table(f'Test RMSE, the mean over outputs, with effort="{effort}".', header, rows)
    return "\n\n".join(report.text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.identify", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the CSV files")
    add(
        "--results", type=Path, required=True, metavar="FILE", help="keep it outside the repository"
    )
    add("--only", nargs="+", choices=PROTOCOLS, default=list(PROTOCOLS), help="the records to run")
    add("--effort", choices=["quick", "normal", "thorough"], default="normal")
    add("--seeds", type=int, default=5, help="0 only prints what the results file holds")
    options = parser.parse_args(arguments)
    lines = options.results.read_text().splitlines() if options.results.exists() else []
    results = [json.loads(line) for line in lines]
    for seed in range(options.seeds):
        for name in options.only:
            for key in (name, "arx", 0), (name, options.effort, seed):
                if any((r["name"], r["effort"], r["seed"]) == key for r in results):
                    continue
                try:
                    is_arx = key[1] == "arx"
                    found = (
                        measure_arx(name, options.data)
                        if is_arx
                        else measure(name, options.data, *key[1:])
                    )
                except FileNotFoundError as error:
                    parser.error(str(error))
                results.append(dict(zip(("name", "effort", "seed"), key, strict=True)) | found)
                with options.results.open("a") as file:
                    print(json.dumps(results[-1]), file=file)
    print(table(results, options.effort))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
