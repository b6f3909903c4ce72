"""The command line, checked before any work is done."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..sysid.arguments import CommandError, Parser, check_output, check_plot, require

RECORD_STEPS, PLANT_STEPS = 15_000, 5_000


def _parser() -> Parser:
    parser = Parser(
        prog="python -m torch_ekf.demo",
        description="Identify a plant with a recurrent network and the extended Kalman filter. "
        "With no records, it simulates a plant and trains Adam beside the filter.",
    )
    add = parser.add_argument
    add("--train", type=Path, metavar="CSV", help="the record to learn from, a row a time step")
    add("--test", type=Path, metavar="CSV", help="the record to simulate and score")
    add("--inputs", nargs="+", metavar="NAME", help="the input columns")
    add("--outputs", nargs="+", metavar="NAME", help="the output columns")
    add(
        "--model",
        help="an RMLP such as 1-10R-1, or a state-space model as STATES or STATES,HIDDEN "
        "(default: an RMLP with 10 recurrent nodes)",
    )
    add(
        "--steps",
        type=int,
        help=f"filter steps (default: {RECORD_STEPS} on records, else {PLANT_STEPS})",
    )
    add("--seed", type=int, default=0, help="of the weights and all draws (default: 0)")
    add(
        "--plot",
        type=Path,
        default=Path("demo.png"),
        metavar="FILE",
        help="where the plot goes: .png, .pdf or .svg (default: demo.png)",
    )
    add("--save", type=Path, metavar="FILE", help="save the trained model and its scaling")
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options = _parser().parse_args(arguments)
    together = ("train", "test", "inputs", "outputs")
    absent = [f"--{name}" for name in together if getattr(options, name) is None]
    if 0 < len(absent) < len(together):
        raise CommandError(f"To train on your own records, also give {' and '.join(absent)}.")
    if options.steps is None:
        options.steps = RECORD_STEPS if options.train else PLANT_STEPS
    if options.steps < 1:
        raise CommandError(f"--steps must be at least 1, got {options.steps}.")
    if not 0 <= options.seed < 2**63:
        raise CommandError(f"--seed must be from 0 to 2**63 - 1, got {options.seed}.")
    check_plot(options.plot, [options.train, options.test])
    if options.save:
        check_output("--save", options.save, [options.train, options.test, options.plot])
    require("The demo", ["matplotlib", "pandas"] if options.train else ["matplotlib"])
    return options
