"""The command line, checked before any work is done."""

import argparse
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

RECORD_STEPS, PLANT_STEPS = 15_000, 5_000
_PLOT_FORMATS = (".png", ".pdf", ".svg")


class DemoError(ValueError):
    """The demo cannot go on. The message is one line, with the cause and the cure."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise DemoError(f"{message}. See --help.")


def _parser() -> _Parser:
    parser = _Parser(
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
        raise DemoError(f"To train on your own records, also give {' and '.join(absent)}.")
    if options.steps is None:
        options.steps = RECORD_STEPS if options.train else PLANT_STEPS
    if options.steps < 1:
        raise DemoError(f"--steps must be at least 1, got {options.steps}.")
    if not 0 <= options.seed < 2**63:
        raise DemoError(f"--seed must be from 0 to 2**63 - 1, got {options.seed}.")
    if options.plot.suffix.lower() not in _PLOT_FORMATS:
        raise DemoError(f"--plot {options.plot} must end in one of {', '.join(_PLOT_FORMATS)}.")
    try:
        _check_output("--plot", options.plot, [options.train, options.test])
        if options.save:
            _check_output("--save", options.save, [options.train, options.test, options.plot])
    except OSError as error:
        raise DemoError(f"Cannot use {error.filename}: {error.strerror}. Check the path.") from None
    for package in ["matplotlib", "pandas"] if options.train else ["matplotlib"]:
        try:
            import_module(package)
        except ImportError:
            raise DemoError(
                f'The demo needs {package}. Install the demo extra: pip install "torch-ekf[demo]".'
            ) from None
    return options


def _check_output(option: str, path: Path, taken: list[Path | None]) -> None:
    if path.is_dir():
        raise DemoError(f"{option} {path} is a directory. Give the name of a file.")
    if not path.parent.is_dir():
        raise DemoError(f"{option} {path}: there is no directory {path.parent}. Create it first.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise DemoError(f"{option} {path} cannot be written. Choose another place.")
    for other in filter(None, taken):
        both_exist = path.exists() and other.exists()
        if path.samefile(other) if both_exist else path.resolve() == other.resolve():
            raise DemoError(f"{option} would overwrite {other}. Choose another name.")
