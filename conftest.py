"""Settings shared by the tests and the docstring examples."""

import os

import pytest
import torch

import torch_ekf

# Set in the environment so that programs started by a test inherit them.
os.environ["MPLBACKEND"] = "Agg"
os.environ["OMP_NUM_THREADS"] = "1"

# The networks are small, and parallel test workers would fight over the cores.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed_torch():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(torch=torch, ekf=torch_ekf)
