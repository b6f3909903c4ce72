import importlib
import math
import pickle
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy.stats import norm
from torchmetrics import MetricCollection

from torch_ekf.metrics import NIS, BestFit, IntervalCoverage, NormalizedError


def best_fit(p, y, v):
    spread = np.nansum((y - np.nanmean(y, 0)) ** 2, 0)
    return 100 * (1 - np.sqrt(np.nansum((p - y) ** 2, 0) / spread))


def coverage(p, y, v):
    low, high = norm.interval(0.8, p, np.sqrt(v))
    return ((low <= y) & (y <= high)).sum() / np.isfinite(y).sum()


# Each metric's constructor, number of arguments and NumPy reference.
CASES = {
    "normalized": (
        NormalizedError,
        2,
        lambda p, y, v: 100 * np.sqrt(np.nansum((p - y) ** 2) / np.nansum(y**2)),
    ),
    "fit": (lambda: BestFit(2), 2, lambda *data: best_fit(*data).mean()),
    "fits": (lambda: BestFit(2, average=False), 2, best_fit),
    "nis": (NIS, 3, lambda p, y, v: np.nanmean((p - y) ** 2 / v)),
    "coverage": (lambda: IntervalCoverage(0.8), 3, coverage),
}
every_metric = pytest.mark.parametrize(("build", "arity", "reference"), CASES.values(), ids=CASES)


def sample(offset=0.0):
    """Predictions, targets and variances as (3, time, 2), with a trend and gaps."""
    rng = np.random.default_rng(0)
    y = offset + rng.normal(size=(60, 2)) * [1, 5] + np.linspace(0, 4, 60)[:, None]
    data = np.stack([y + rng.normal(size=y.shape), y, rng.uniform(0.5, 2, y.shape)])
    data[1, :7, 0] = data[:, 20, 1] = np.nan
    return torch.from_numpy(data)


def check(value, reference, data):
    np.testing.assert_allclose(value, reference(*data.double().numpy()), rtol=1e-6)


@every_metric
@pytest.mark.parametrize(
    ("offset", "dtype"), [(0, torch.float64), (1e9, torch.float64), (1e5, torch.float32)]
)
def test_uneven_batches_match_numpy(build, arity, reference, offset, dtype):
    metric, data = build(), sample(offset).to(dtype)
    for batch in data.split([5, 0, 1, 30, 24], 1):
        metric.update(*batch[:arity])
    check(metric.compute(), reference, data)


@every_metric
def test_forward_gives_the_batch_and_keeps_the_whole(build, arity, reference):
    metric, data = build(), sample(1e6)
    for batch in data.split(20, 1):
        check(metric(*batch[:arity]), reference, batch)
        metric = pickle.loads(pickle.dumps(metric))
    check(metric.compute(), reference, data)
    metric.reset()
    metric.update(*data[:arity, 30:].unflatten(1, (3, 10)))
    check(metric.compute(), reference, data[:, 30:])


@every_metric
def test_casting_the_model_does_not_narrow_the_sums(build, arity, reference):
    metric, data = build().to(torch.bfloat16), sample(1e3)
    for batch in data.split(20, 1):
        metric.update(*batch[:arity])
    check(metric.compute(), reference, data)


@every_metric
def test_no_known_target_gives_nan(build, arity, reference):
    assert build()(*torch.full((arity, 4, 2), math.nan)).isnan().all()


@every_metric
def test_shapes_are_not_broadcast(build, arity, reference):
    for narrow in range(arity):
        arguments = [torch.ones(4, 1 if i == narrow else 2) for i in range(arity)]
        with pytest.raises(ValueError, match="never broadcast"):
            build().update(*arguments)


def test_a_diverged_prediction_is_not_hidden():
    prediction, target, variance = torch.tensor([[1, math.nan], [1, 2], [1, 1]])
    assert NormalizedError()(prediction, target).isnan()
    assert BestFit()(prediction, target).isnan()
    assert NIS()(prediction, target, variance).isnan()
    assert IntervalCoverage()(prediction, target, variance) == 0.5


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="give 0.95 for 95%"):
        IntervalCoverage(95)
    with pytest.raises(ValueError, match=r"BestFit\(outputs="):
        BestFit().update(torch.ones(4, 2), torch.ones(4, 2))
    with pytest.raises(ValueError, match="zero or negative"):
        NIS().update(torch.ones(2), torch.ones(2), torch.tensor([1.0, -1.0]))


def test_a_collection_keeps_two_levels_apart():
    both = MetricCollection({"narrow": IntervalCoverage(0.5), "wide": IntervalCoverage(0.99)})
    for target in torch.zeros(1), torch.ones(1):
        both.update(torch.zeros(1), target, torch.ones(1))
    assert both.compute() == {"narrow": 0.5, "wide": 1.0}


def run_rank(rank, store):
    dist.init_process_group(
        "gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=60)
    )
    data = sample(1e9)
    # In the second split, one rank sees no data.
    for sizes in [13, 47], [0, 60]:
        for build, arity, reference in CASES.values():
            metric = build()
            metric.update(*data.split(sizes, 1)[rank][:arity])
            check(metric.compute(), reference, data)
    dist.destroy_process_group()


@pytest.mark.skipif(not dist.is_available(), reason="torch was built without distributed")
def test_two_processes_match_numpy(tmp_path):
    torch.multiprocessing.spawn(run_rank, ((tmp_path / "store").as_uri(),), nprocs=2)


def test_a_missing_torchmetrics_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchmetrics", None)
    monkeypatch.delitem(sys.modules, "torch_ekf.metrics")
    with pytest.raises(ImportError, match="'lightning' extra"):
        importlib.import_module("torch_ekf.metrics")
