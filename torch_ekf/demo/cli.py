"""Read or simulate the records, train, and report."""

import argparse
import copy
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

from ..sysid.arguments import CommandError
from ..sysid.report import aligned
from . import models
from .options import parse
from .problem import PLANT_NOISE, WINDOW, Problem, measured_plant, simulated_plant
from .trainers import Run, train_adam, train_filter

# Adam also gets a longer run: this many times the filter's, but at most these seconds more.
_LONGER, _MOST_EXTRA = 5, 10.0


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        _run(parse(arguments))
    except (CommandError, OSError) as error:
        sys.exit(f"error: {error}")


def _run(options: argparse.Namespace) -> None:
    from .plots import save_plot  # `parse` has found matplotlib

    torch.manual_seed(options.seed)
    problem = measured_plant(options) if options.train else simulated_plant()
    design = models.design_of(options.model, len(problem.inputs), len(problem.outputs))
    net = design.build()
    source = options.train or "a simulated nonlinear plant"
    print(
        f"Training {design}, {sum(p.numel() for p in net.parameters()):,} weights, on "
        f"{len(problem.train.u):,} samples of {source}.",
        *problem.notes(),
        sep="\n",
        flush=True,
    )
    untrained = copy.deepcopy(net)
    run, history = train_filter(net, problem, options.steps)
    if options.save:
        models.save(options.save, design, net, problem)
    runs = [run]
    if options.train:
        curves = {run.name: (history.seconds, [loss**0.5 for loss in history.loss])}
        label = "training RMSE, standardised"
    else:
        longer = min(_LONGER * run.seconds, run.seconds + _MOST_EXTRA)
        for name, seconds in ("Adam, same time", run.seconds), ("Adam, longer", longer):
            runs.append(train_adam(name, copy.deepcopy(untrained), problem, seconds))
        curves, label = {run.name: run.curve(problem) for run in runs}, "free-run test RMSE"
    simulations = {run.name: problem.simulate(run.net) for run in runs}
    print(f"\n{_table(problem, runs, simulations)}\n")
    print(f"RMSE is of a free run of the test record, after its first {WINDOW} samples.")
    if not options.train:
        print(f"The noise on the record is {PLANT_NOISE}, so no model can do much better.")
    if not (problem.rmse(simulations[run.name]) <= _spread(problem)).all():
        print("An output is worse than its mean. Try more --steps, or another --model or --seed.")
    save_plot(options.plot, problem, curves, label, simulations)
    print(f"Saved the plot to {options.plot}.")
    if options.save:
        print(f"Saved the model and its scaling to {options.save}.")


def _spread(problem: Problem) -> Tensor:
    """The RMSE of always predicting the training mean."""
    return problem.rmse(problem.y_scaling.mean.expand_as(problem.test.y))


def _table(problem: Problem, runs: list[Run], simulations: dict[str, Tensor]) -> str:
    def digits(errors: Tensor) -> list[str]:
        return [f"{error:#.4g}" for error in errors.tolist()]

    rows = [["", "steps", "seconds", *(f"RMSE of {name}" for name in problem.outputs)]]
    for run in runs:
        errors = problem.rmse(simulations[run.name])
        rows.append([run.name, f"{run.steps:,}", f"{run.seconds:.1f}", *digits(errors)])
    rows.append(["Training mean", "", "", *digits(_spread(problem))])
    return aligned(rows)
