"""NIST's nonlinear regressions, with `p0="relative"`: `python -m benchmarks.physical --data DIR`.

Their parameters differ in size by up to six orders of magnitude. All other settings are defaults.
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_ekf as ekf
from benchmarks import datasets

LAWS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Misra1a": lambda b, x: b[0] * (1 - (-b[1] * x).exp()),
    "Chwirut2": lambda b, x: (-b[0] * x).exp() / (b[1] + b[2] * x),
    "Thurber": lambda b, x: (
        (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)
    ),
}


class Law(nn.Module):
    def __init__(self, name: str, start: Tensor) -> None:
        super().__init__()
        self.law, self.b = LAWS[name], nn.Parameter(start.clone())

    def forward(self, x: Tensor) -> Tensor:
        return self.law(self.b, x)


def standard_errors(model: Law, x: Tensor, y: Tensor) -> Tensor:
    """One more step, on all the rows, with the noise that the fit has left and no prior."""
    noise = (model(x) - y).square().sum().item() / (len(y) - len(model.b))
    vague = [1e6 * model.b.detach() ** 2]
    optimizer = ekf.GEKF(model, p0=vague, r=noise, q=0.0, form="square_root")
    optimizer.update(x, y)
    return optimizer.covariance().diagonal().sqrt()


def run(problem: datasets.Certified, start: Tensor, epochs: int, seed: int) -> list[Tensor]:
    """As ratios to NIST's: the RMSE, and the standard errors by two ways."""
    model, generator = Law(problem.name, start), torch.Generator().manual_seed(seed)
    optimizer = ekf.GEKF(model, p0="relative")
    ekf.fit(optimizer, problem.x, problem.y, epochs=epochs, progress=False, generator=generator)
    rmse = ((model(problem.x) - problem.y).detach().square().sum() / problem.rss).sqrt()
    rough = (epochs * optimizer.covariance().diagonal()).sqrt()
    exact = standard_errors(model, problem.x, problem.y)
    return [rmse, rough / problem.deviations, exact / problem.deviations]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(arguments)
    try:
        problems = [datasets.nist(name, options.data) for name in LAWS]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    print("Ratios to the certified values: their range over the seeds and the parameters\n")
    print("| Problem | Start | RMSE | Errors from P and the epochs | Errors from one more step |")
    print("|---|---|---|---|---|")
    for problem in problems:
        for number, start in enumerate(problem.starts, 1):
            runs = [run(problem, start, options.epochs, seed) for seed in range(options.seeds)]
            columns = (torch.stack(column) for column in zip(*runs, strict=True))
            cells = " | ".join(f"{c.min():.3f}–{c.max():.3f}" for c in columns)
            print(f"| {problem.name} | {number} | {cells} |")


if __name__ == "__main__":
    main()
