"""Correct digits on NIST's linear regression problems: `python -m benchmarks.nist --data DIR`.

With no Q and a vast P0, one pass of the filter over a linear node is least squares. The data is
left in its raw units, which is what makes Longley hard.
"""

import argparse
import warnings

import torch
from torch import Tensor

import torch_ekf as ekf
from benchmarks import datasets

PROBLEMS = ("Norris", "Longley")
FORMS = ("square_root", "covariance")
CERTIFIED_DIGITS = 15


def solve(x: Tensor, y: Tensor, form: str, batch: int, p0: float) -> Tensor:
    """The intercept, then the slopes, after one pass from zero weights."""
    model = torch.nn.Linear(x.shape[1], 1, dtype=torch.float64)
    for parameter in model.parameters():
        torch.nn.init.zeros_(parameter)
    optimizer = ekf.GEKF(model, p0=p0, r=1.0, q=0.0, form=form, backend="torch")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the plain form is meant to break down
        for inputs, targets in zip(x.split(batch), y.split(batch), strict=True):
            optimizer.update(inputs, targets)
    return torch.cat([model.bias, model.weight[0]]).detach()


def correct_digits(estimate: Tensor, certified: Tensor) -> float:
    """Minus the logarithm of the relative error of the worst coefficient."""
    worst = ((estimate - certified) / certified).abs().max().nan_to_num(1.0)
    return abs(worst.clamp(10.0**-CERTIFIED_DIGITS, 1).log10().item())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--p0", type=float, default=1e30, help="initial variance (default: 1e30)")
    options = parser.parse_args(arguments)
    try:
        problems = [datasets.nist(name, options.data) for name in PROBLEMS]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    print(f"Correct digits of the worst coefficient, in float64, from p0 = {options.p0:g}\n")
    print("| Problem | Rows | Square-root form | Plain form |\n|---|---|---|---|")
    for problem in problems:
        for rows, batch in (("one at a time", 1), ("one batch", len(problem.x))):
            estimates = (solve(problem.x, problem.y, form, batch, options.p0) for form in FORMS)
            digits = (f"{correct_digits(w, problem.parameters):.1f}" for w in estimates)
            print(f"| {problem.name} | {rows} | {' | '.join(digits)} |")


if __name__ == "__main__":
    main()
