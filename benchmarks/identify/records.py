"""The records, as `NAME_train.csv` and `NAME_test*.csv`, and how each is scored.

Columns that start with u are inputs and those that start with y outputs, and a column `record`
tells experiments apart.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .arx import Pair


class Protocol(NamedTuple):
    """The first `window` test outputs set the state. An error times `factor` is in `unit`.

    With `apart`, each test experiment gets a score of its own.
    """

    window: int = 50
    unit: str = "deviations"
    factor: float = 1.0
    apart: bool = False


PROTOCOLS = {
    "actuator": Protocol(20),
    "dryer": Protocol(20),
    "cascaded_tanks": Protocol(50, "V"),
    "evaporator": Protocol(20),
    "etth2": Protocol(),
    "gas_turbine": Protocol(),
    "emps": Protocol(20, "mm", 1e3),
    "silverbox": Protocol(50, "mV", 1e3),
    "wiener_hammerstein": Protocol(50, "mV", 1e3),
    "boucwen": Protocol(50, "µm", 1e6, apart=True),
    "battery": Protocol(),
    "diode_clipper": Protocol(),
    "mirror": Protocol(200, "µm"),
    "f16": Protocol(200, "as recorded", apart=True),
}
_TURBINE_INPUTS = ["AT", "AP", "AH", "AFDP", "GTEP", "TIT", "TAT", "TEY", "CDP"]


def _experiments(path: Path) -> dict[str, Pair]:
    table = pd.read_csv(path)
    inputs, outputs = ([name for name in table if name[0] == letter] for letter in "uy")
    if "NOX" in table:
        inputs, outputs = _TURBINE_INPUTS, ["NOX"]
    parts = table.groupby("record") if "record" in table else [("", table)]
    return {str(key): (p[inputs].to_numpy(float), p[outputs].to_numpy(float)) for key, p in parts}


def training(name: str, folder: Path) -> list[Pair]:
    return list(_experiments(folder / f"{name}_train.csv").values())


def tests(name: str, folder: Path) -> dict[str, list[Pair]]:
    found = {}
    for path in sorted(folder.glob(f"{name}_test*.csv")):
        parts = _experiments(path)
        if PROTOCOLS[name].apart:
            found |= {f"record {key}": [pair] for key, pair in parts.items()}
        else:
            found[path.stem.removeprefix(f"{name}_test").strip("_")] = list(parts.values())
    if not found:
        raise FileNotFoundError(f"{folder} has no {name}_test.csv.")
    return found


def rmse(name: str, pairs: list[Pair], runs: list[np.ndarray]) -> list[float]:
    """Of each output, in the record's unit."""
    window, unit, factor, _ = PROTOCOLS[name]
    measured = np.vstack([y[window:] for _, y in pairs])
    with np.errstate(all="ignore"):
        error = np.sqrt(np.mean((np.vstack([run[window:] for run in runs]) - measured) ** 2, 0))
    return (factor * error / (measured.std(0) if unit == "deviations" else 1)).tolist()
