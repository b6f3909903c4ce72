"""How a job gives the same result in any process or thread, and how many are run."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

FAILURES = np.linalg.LinAlgError, FloatingPointError  # of a model whose weights are not finite
_ONE_JOB = threading.RLock()  # the seed, the thread counts and the warning filters are global
_POOLS = ThreadpoolController()


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


class Setting(NamedTuple):
    """What a job must not take from its worker. The user's modules are made in `dtype`."""

    seed: int
    dtype: torch.dtype


@contextmanager
def isolated(setting: Setting) -> Iterator[None]:
    """The same arithmetic in any process or thread, which is left as it was.

    Warnings are dropped: a candidate that goes wrong is judged by its free run.
    """
    with (
        _ONE_JOB,
        default_dtype(setting.dtype),
        torch.device("cpu"),
        torch.random.fork_rng([]),
        torch.inference_mode(False),
        torch.enable_grad(),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        threads = torch.get_num_threads()
        warnings.simplefilter("ignore")
        torch.default_generator.manual_seed(setting.seed)
        try:
            torch.set_num_threads(1)
            with _POOLS.limit(limits=1, user_api="blas"):
                yield
        finally:
            torch.set_num_threads(threads)


def _on_copies(call: Callable[[], Result]) -> Result:
    return deepcopy(call)()


def run_all(calls: Sequence[Callable[[], Result]], n_jobs: int) -> list[Result]:
    """Dask delivers arrays at odd addresses, where NumPy rounds differently. Copies are aligned."""
    return deepcopy(Parallel(n_jobs=n_jobs, max_nbytes=None)(map(delayed(_on_copies), calls)))
