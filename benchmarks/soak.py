"""A million float32 steps: does P stay symmetric and positive semi-definite?

Run it with `python -m benchmarks.soak`. It exits with an error if a filter ends unhealthy.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

import torch_ekf as ekf

_HARSH = {"p0": 1e4, "r": 1e-6, "q": 0.0}
RUNS: dict[str, tuple[type[ekf.KalmanOptimizer], dict[str, Any]]] = {
    "gekf": (ekf.GEKF, {}),
    "gekf-harsh": (ekf.GEKF, _HARSH),
    "dekf-harsh": (ekf.DEKF, _HARSH),
    "square-root-harsh": (ekf.GEKF, {**_HARSH, "form": "square_root"}),
}
_FEATURES, _CHECKS, _ROUNDING = 6, 100, 1e-5


def harsh_samples(features: int, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Single samples whose inputs are nearly collinear, with almost no noise on the target."""
    generator = torch.Generator().manual_seed(0)
    spread = torch.logspace(0, -3, features)
    for done in range(0, count, 1000):
        z = torch.randn(min(1000, count - done), 1, features + 1, generator=generator)
        x = (z[..., 1:] * spread).cumsum(2)
        yield from zip(x, x.mean(2, keepdim=True).sin() + 1e-3 * z[..., :1], strict=True)


def least_eigenvalue(optimizer: ekf.KalmanOptimizer) -> float:
    """As a share of the largest."""
    values = torch.linalg.eigvalsh(optimizer.covariance().double())
    return float(values[0] / values.abs().max())


def soak(name: str, steps: int) -> bool:
    torch.manual_seed(0)
    kind, options = RUNS[name]
    model = nn.Sequential(nn.Linear(_FEATURES, 4), nn.Tanh(), nn.Linear(4, 1))
    optimizer, worst = kind(model, dtype=torch.float32, **options), 1.0
    for step, (x, y) in enumerate(harsh_samples(_FEATURES, steps), 1):
        optimizer.update(x, y)
        if step % max(1, steps // _CHECKS) == 0:
            worst = min(worst, least_eigenvalue(optimizer))
    x, y = map(torch.cat, zip(*harsh_samples(_FEATURES, 1000), strict=True))
    error = nn.functional.mse_loss(model(x), y).sqrt().item()
    P, last, stats = optimizer.covariance(), least_eigenvalue(optimizer), optimizer.stats
    print(
        f"| {name} | {steps:,} | {error:.2g} | {worst:.1e} | {last:.1e} | {stats.repaired} "
        f"| {stats.skipped} |",
        flush=True,
    )
    return torch.equal(P, P.T) and error < torch.inf and (worst > -_ROUNDING or stats.repaired > 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Run | Steps | RMSE | Least / largest eigenvalue: worst | Last | Repairs | Skipped |")
    print("|---|---|---|---|---|---|---|")
    failed = [name for name in arguments.runs if not soak(name, arguments.steps)]
    if failed:
        raise SystemExit(f"Unhealthy: {', '.join(failed)}")


if __name__ == "__main__":
    main()
