"""Command-line options shared by the race and its search."""

import argparse
from importlib.util import find_spec

from benchmarks.datasets import add_data_argument

from .runners import RUNNERS
from .tasks import COURSES


def make_parser(program: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(program, description=description)
    add_data_argument(parser)
    parser.add_argument("--tasks", nargs="+", choices=COURSES, default=list(COURSES))
    parser.add_argument(
        "--runners",
        nargs="*",
        choices=RUNNERS,
        default=[name for name in RUNNERS if name != "jax-sysid" or find_spec("jax_sysid")],
        help="default: all, but jax-sysid only if it is installed",
    )
    parser.add_argument(
        "--budget", type=_positive, metavar="SECONDS", help="CPU time of every run, on any task"
    )
    return parser


def _positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"expected a positive number of seconds, got {text}")
    return float(text)
