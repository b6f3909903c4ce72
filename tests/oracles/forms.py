"""Every form of P beside the oracle that it must match."""

from functools import partial

import pytest

import torch_ekf as ekf
from tests.oracles import filters, networks
from tests.oracles.harness import NOISE, WIDTHS, mlp, weights

_NODES = networks.mlp_blocks("node", *WIDTHS)
FORMS = {
    "dense": (ekf.GEKF, filters.Kalman),
    "nodes": (partial(ekf.DEKF, decoupling="node"), partial(filters.Kalman, blocks=_NODES)),
    "root": (partial(ekf.GEKF, form="square_root"), filters.Kalman),
    "root-nodes": (
        partial(ekf.DEKF, decoupling="node", form="square_root"),
        partial(filters.Kalman, blocks=_NODES),
    ),
    "sequential": (partial(ekf.GEKF, form="sequential"), filters.Kalman),
    "sequential-nodes": (
        partial(ekf.DEKF, decoupling="node", form="sequential"),
        partial(filters.Sequential, blocks=_NODES),
    ),
    "low-rank": (partial(ekf.LowRankEKF, rank=5), partial(filters.LowRank, rank=5)),
    "full-rank": (partial(ekf.LowRankEKF, rank=26), filters.Kalman),
    "fuzzy": (ekf.FuzzyEKF, filters.Fuzzy),
}
every_form = pytest.mark.parametrize("form", FORMS)


def pair(form, backend, laws=None, **options):
    """A model, its optimizer and their oracle. `laws` replaces the oracle's `r` or `q`."""
    model, (optimizer, oracle) = mlp(), FORMS[form]
    options = {**NOISE, **options}
    expected = oracle(weights(model), **{**options, **(laws or {})})
    if isinstance(options["q"], float):  # FuzzyEKF would take a number for its own rule
        options["q"] = ekf.ConstantQ(options["q"])
    return model, optimizer(model, backend=backend, **options), expected
