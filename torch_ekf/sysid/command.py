"""The `torch-ekf` command: identify a plant from a CSV file, and simulate a saved one."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .arguments import CommandError, Parser, check_output, check_plot, require
from .identification import EFFORTS, identify
from .plant import WINDOW, Plant
from .report import error_table

if TYPE_CHECKING:
    from pandas import DataFrame

    from .reader import Experiment


def main(arguments: Sequence[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        try:
            options = _parser().parse_args(arguments)
            if options.window < 0:
                raise CommandError(f"--window must be at least 0, got {options.window}.")
            options.run(options)
        except (ValueError, OSError) as error:
            sys.exit(f"error: {error}")


def _parser() -> Parser:
    parser = Parser(prog="torch-ekf", description="Dynamic models from measured records.")
    commands = parser.add_subparsers(required=True, metavar="{identify,simulate}")

    about = "Find a model of a record, report how well it validates, and plot it."
    learn = commands.add_parser("identify", help=about, description=about)
    learn.set_defaults(run=_identify)
    add = learn.add_argument
    add("data", type=Path, help="a CSV file with a header, and a row for each time step")
    add("--inputs", nargs="*", default=[], metavar="NAME", help="the input columns, if any")
    add("--outputs", nargs="+", required=True, metavar="NAME", help="the output columns")
    add("--test", type=Path, metavar="CSV", help="a record to simulate and score; never learned")
    add("--effort", choices=EFFORTS, default="normal", help="how much work (default: normal)")
    add("--seed", type=int, default=0, help="of all draws (default: 0)")
    add("--jobs", type=int, default=1, help="processes; -1 is every core (default: 1)")
    add("--save", type=Path, metavar="FILE", help="save the plant")
    where = "a .png, .pdf or .svg of the first test record, or else of the training one"
    add(
        "--plot",
        type=Path,
        default=Path("plant.png"),
        metavar="FILE",
        help=f"{where} (default: plant.png)",
    )

    about = "Run a saved plant on the inputs in a record, and write its outputs as CSV."
    run = commands.add_parser("simulate", help=about, description=about)
    run.set_defaults(run=_simulate)
    add = run.add_argument
    add("plant", type=Path, help="a file from identify --save, or from Plant.save")
    add("data", type=Path, help="a CSV file with the inputs; any outputs in it set the state")
    add("-o", "--output", type=Path, metavar="CSV", help="the file to write (default: print it)")
    add("--band", type=float, metavar="SHARE", help="add the edges of a band, such as 0.95")
    add("--steps", type=int, help="the length of the run, for a plant with no input")

    for add in learn.add_argument, run.add_argument:
        add("--record", metavar="COLUMN", help="the column that tells experiments apart")
        add(
            "--window",
            type=int,
            default=WINDOW,
            help=f"measured outputs that set the state (default: {WINDOW})",
        )
    return parser


def _identify(options: argparse.Namespace) -> None:
    require("The command", ["pandas", "matplotlib"])
    from .reader import read_experiments

    check_plot(options.plot, [options.data, options.test])
    if options.save:
        check_output("--save", options.save, [options.data, options.test, options.plot])
    columns = options.inputs, options.outputs, options.record
    train = read_experiments(options.data, *columns)
    test = options.test and read_experiments(options.test, *columns, optional=[options.record])
    if test and not any(part.y[options.window :].notna().any(axis=None) for part in test):
        raise CommandError(
            f"--test has no output after the first {options.window} rows, which set the state. "
            "Give a longer record, or a smaller --window."
        )
    with warnings.catch_warnings(record=True) as caught:
        plant = identify(
            [part.u for part in train] if options.inputs else None,
            [part.y for part in train],
            effort=options.effort,
            seed=options.seed,
            n_jobs=options.jobs,
            progress=sys.stderr.isatty(),
        )
    print(plant)
    for warning in caught:
        if str(warning.message) not in plant.report.warnings:
            warnings.warn(warning.message, stacklevel=1)
    if options.save:
        plant.save(options.save)
        print(f"Saved the plant to {options.save}.")
    if test:
        print(f"\n{_scores(plant, test, options.window)}\n")
    shown = (test or train)[0]
    plant.plot(shown.u, shown.y, options.plot, window=options.window)
    print(f"Saved the plot to {options.plot}.")


def _scores(plant: Plant, test: list["Experiment"], window: int) -> str:
    measured = np.concatenate([part.y[window:] for part in test])
    run = np.concatenate([plant.simulate(part.u, part.y[:window])[window:] for part in test])
    errors = {
        name: np.sqrt(np.nanmean((measured - guess) ** 2, 0)).tolist()
        for name, guess in [("This plant", run), ("Mean", plant.y.mean.numpy())]
    }
    for name, own, mean in zip(plant.y.names, *errors.values(), strict=True):
        if own > mean:
            warnings.warn(f"On --test, {name!r} is simulated worse than by its mean.", stacklevel=1)
    return error_table(f"Test RMSE, after {window} samples", plant.y.names, errors)


def _simulate(options: argparse.Namespace) -> None:
    require("The command", ["pandas"])
    import pandas as pd

    from .reader import read_experiments

    if options.output:
        check_output("--output", options.output, [options.plant, options.data])
    plant = Plant.load(options.plant)
    if options.steps is not None and plant.inputs:
        raise CommandError("--steps is for a plant with no input. This one runs to the last row.")
    optional = plant.y.names if plant.inputs else []
    parts = read_experiments(options.data, plant.u.names, plant.y.names, options.record, optional)
    table = pd.concat([_simulated(plant, part, options) for part in parts]).sort_index(
        kind="stable"
    )
    table.to_csv(options.output or sys.stdout, index=False, lineterminator="\n")
    known = any(part.y[: options.window].notna().any(axis=None) for part in parts)
    start = (
        f"The first {options.window} outputs set the state" if known else "It began at a zero state"
    )
    saved = f" to {options.output}" if options.output else ""
    print(f"Wrote {len(table):,} rows{saved}. {start}.", file=sys.stderr)


def _simulated(plant: Plant, part: "Experiment", options: argparse.Namespace) -> "DataFrame":
    import pandas as pd

    steps, first = options.steps, part.y[: options.window].to_numpy()
    inputs = part.u.to_numpy() if steps is None else None
    found = plant.simulate(inputs, first, band=options.band, steps=steps)
    runs = [found] if options.band is None else found
    names = [name + end for end in ("", "_low", "_high")[: len(runs)] for name in plant.y.names]
    rows = part.y.index if steps is None else [part.y.index[0]] * steps
    table = pd.DataFrame(np.column_stack(runs), rows, names)
    if options.record:
        table.insert(0, options.record, part.label)
    return table
