"""What is refused in the constructor: invalid settings, and a P that cannot fit."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.table import snapshot
from torch_ekf.filter.covariance import memory

NAN, INF = torch.nan, torch.inf
INVALID = {
    "p0": [0, -1, NAN, INF, "1", True, torch.ones(2)],
    "r": [0, -1, NAN, INF, "auto", ekf.ConstantQ(1), ekf.InnovationR, lambda step: 1],
    "q": [-1, NAN, INF, "auto", ekf.ConstantR(1), ekf.ErrorScaledQ],
    "lr": [0, -1, NAN, None],
    "forgetting": [0, 1.01, NAN, None],
    "form": ["sqrt", None],
    "cost": ["huber", nn.MSELoss()],
    "weight_limit": [0, -1, NAN, 1e-3],
    "noise_bound": [-1, NAN, INF, 1e200],
    "decoupling": ["nodes", 0, 1.5, True],
    "rank": [0, 2.5],
    "dtype": [torch.float16, torch.int64, "float32"],
    "backend": ["cuda", None],
    "max_memory": [0, NAN, "1GB"],
    "compile": ["yes"],
    "model": ["net"],
    "momentum": [0.9],
}
INVALID_FOR_STREAMS = {
    "derivatives": ["tbptt"],
    "depth": [0, 2.5],
    "priming": [-1, 0.5],
    "correct_state": ["no"],
    "estimate_state": ["yes"],
}


@table.each_optimizer
def test_an_invalid_setting_is_named(case):
    model = case.model()
    for name, values in {**INVALID, **(INVALID_FOR_STREAMS if case.recurrent else {})}.items():
        for value in values:
            with pytest.raises((ValueError, TypeError), match=name):
                case.optimizer(model, **{name: value})


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (ekf.LowRankEKF, {"form": "square_root"}, "low-rank"),
        (ekf.LowRankEKF, {"decoupling": "node"}, "low-rank"),
        (ekf.GEKF, {"shuffle": True}, "sequential"),
        (ekf.GEKF, {"shard": True}, "decoupling"),
        (ekf.GEKF, {"compile": True, "backend": "numba"}, "compile"),
        (ekf.GEKF, {"distributed": True}, "process group"),
        (ekf.DeadZoneEKF, {"noise_bound": 1, "cost": "cross_entropy"}, "squared cost"),
        (ekf.FuzzyEKF, {"form": "sequential"}, "covariance form"),
        (ekf.FuzzyEKF, {"forgetting": 0.9}, "forgetting"),
        (ekf.FuzzyEKF, {"p0": 1, "q": 2}, "Lower q"),
        (ekf.MultistreamEKF, {"derivatives": "bptt", "estimate_state": True}, "rtrl"),
    ],
)
def test_a_meaningless_combination_is_refused(kind, options, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        kind(nn.Linear(2, 2), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (nn.Tanh, "empty"),
        (lambda: nn.Linear(2, 2).requires_grad_(False), "frozen"),
        (lambda: nn.LazyLinear(2), "lazy"),
        (lambda: nn.Linear(2, 2, dtype=torch.complex64), "complex"),
    ],
)
def test_a_model_that_cannot_be_trained_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ekf.GEKF(make())


@table.every
def test_max_memory_is_the_limit(case):
    with pytest.raises(MemoryError, match=r"weights needs .* MB.*LowRankEKF.*max_memory=<bytes>"):
        case.build(max_memory=100)
    assert case.train(case.build(max_memory=10_000)[1], [0])[0] > 0


def test_a_group_that_would_not_fit_leaves_the_optimizer_as_it_was():
    model = nn.Linear(3, 2)
    opt = ekf.GEKF(model, max_memory=8 * 8**2)
    before = snapshot(model, opt)
    with pytest.raises(MemoryError, match="9 weights"):
        opt.add_param_group({"params": [nn.Parameter(torch.zeros(1))]})
    assert snapshot(model, opt) == before


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("5:cpu:/other\n4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no control groups")
def test_the_cap_of_a_container_or_batch_job_counts(membership, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(membership)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("2000000\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match="needs 8 MB, above the limit of 1 MB"):
        ekf.GEKF(nn.Linear(999, 1))


UNDER_A_CAP = """
import resource, torch, torch_ekf as ekf

def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

ekf.GEKF(torch.nn.Linear(2, 1), backend="torch")  # torch imports more with its first optimizer
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 200 * 10**6,) * 2)
model, before = torch.nn.Linear(99, 40), peak()
for kind in (ekf.GEKF, ekf.FuzzyEKF, ekf.MultistreamEKF):
    try:
        kind(model, backend="torch")
    except MemoryError as error:
        print(error)
assert peak() - before < 30e6
for kind, options in [
    (ekf.DEKF, {}),
    (ekf.LowRankEKF, {}),
    (ekf.GEKF, {"dtype": torch.float32}),
    (ekf.GEKF, {"max_memory": 150e6}),
]:
    kind(model, backend="torch", **options).update(torch.randn(1, 99), torch.randn(1, 40))
    print("trained")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_under_a_real_cap_p_is_refused_and_the_alternatives_work():
    root = Path(ekf.__file__).parents[1]
    command = [sys.executable, "-c", UNDER_A_CAP]
    result = subprocess.run(command, capture_output=True, text=True, cwd=root, check=False)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("P for 4,000 weights needs 128 MB, above the limit of") == 3
    assert result.stdout.count("trained") == 4
