"""From a new process to the end of the second step: the first may set the prior, on tensors."""

import os
import statistics
import subprocess
import sys
import tempfile

_TEMPLATE = """
import time, torch
from torch import nn
model = nn.Sequential(nn.Linear(8, 15), nn.Tanh(), nn.Linear(15, 1))
torch.optim.Adam(model.parameters())
start = time.perf_counter()
import torch_ekf as ekf
{}
opt.update(x, y), opt.update(x, y)
print(time.perf_counter() - start)
"""
_FIRST_STEPS = {
    "`GEKF`": "opt = ekf.GEKF(model); x, y = torch.randn(1, 8), torch.randn(1, 1)",
    "`MultistreamEKF`": "x = y = torch.randn(8, 1, 1)\n"
    "opt = ekf.MultistreamEKF(ekf.nn.RMLP('1-10R-1'))",
}


def _seconds(step: str, cache: str) -> float:
    command = [sys.executable, "-c", _TEMPLATE.format(step)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return float(done.stdout)


def report() -> None:
    print("| Import and two steps | Cold cache | Warm cache |\n|---|---|---|")
    for name, step in _FIRST_STEPS.items():
        with tempfile.TemporaryDirectory() as cache:
            cold = _seconds(step, cache)
            warm = statistics.median(_seconds(step, cache) for _ in range(3))
        print(f"| {name} | {cold:.1f} s | {warm:.2f} s |")
