"""A small effort, and one plant in awkward units, for the tests of what surrounds the search."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import torch_ekf as ekf
from torch_ekf.sysid.search.recipes import EFFORTS, Effort, Round


def _rig(length, seed):
    """Two lags of a squashed input and of a late one, read by two sensors."""
    draws = np.random.default_rng(seed)
    u = draws.normal(size=(length, 2))
    near = signal.lfilter([0, 1], [1, -0.7], np.tanh(1.5 * u[:, 0]))
    late = signal.lfilter([0] * 9 + [0.5], [1, -0.5], u[:, 1])
    y = np.column_stack([near + late, near]) + 0.02 * draws.normal(size=(length, 2))
    table = np.column_stack([u, y]) * [1e3, 1, 1e-6, 50] + [5e4, 0, 0, 300]
    return pd.DataFrame(table, columns=["u", "w", "a", "b"])


@pytest.fixture(scope="session")
def rig():
    return _rig


@pytest.fixture(scope="module")
def brief():
    """Makes "quick" a single fold of three candidates, with a tenth of the work."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(EFFORTS, "quick", Effort(0.05, 3, (Round(1, 1, 0),), 3, 1, 3))
        yield


@pytest.fixture(scope="module")
def plant(brief):
    parts = [_rig(900, 0), _rig(500, 1)]
    parts[0].loc[100:104, "u"] = parts[0].loc[300:340, "w"] = parts[1].loc[::7, "a"] = np.nan
    inputs, targets = ([part[[*names]] for part in parts] for names in ("uw", "ab"))
    return ekf.identify(inputs, targets, effort="quick", progress=False)
