"""What a study is: its size, the form of its results, and the command that runs several."""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from .datasets import add_data_argument


@dataclass(frozen=True)
class Plan:
    """`scale` multiplies the length of every run, and `seeds` replaces each study's own number."""

    data: Path | None = None
    scale: float = 1.0
    seeds: int | None = None

    def length(self, full: int) -> int:
        return math.ceil(full * self.scale)

    def seed_range(self, usual: int) -> range:
        return range(self.seeds or usual)


class Target(NamedTuple):
    """A limit that a figure should not exceed, or with `at_least` not fall below."""

    name: str
    measured: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.measured >= self.limit if self.at_least else self.measured <= self.limit


@dataclass
class Report:
    text: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)

    def table(self, caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text += [caption, "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)]

    def panels(self, name: str, count: int) -> list[Any]:
        """Start a figure, and return its axes."""
        self.figures[name] = figure = Figure(figsize=(10, 3.6), layout="constrained")
        return list(figure.subplots(1, count, squeeze=False)[0])


def median(values: Iterable[float]) -> float:
    """A run that ended in NaN counts as the worst."""
    return statistics.median(map(_nan_last, values))


def summary(values: Sequence[float]) -> str:
    """The median, and the range in brackets."""
    ordered = sorted(map(_nan_last, values))
    return f"{number(median(values))} ({number(ordered[0])}–{number(ordered[-1])})"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}" if value else "0"


def _nan_last(value: float) -> float:
    return math.inf if math.isnan(value) else value


Studies = Mapping[str, Callable[[Plan], Report]]


def make_parser(name: str, description: str | None, studies: Studies) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    add_data_argument(parser)
    add = parser.add_argument
    add("--only", nargs="+", choices=studies, default=list(studies), help="the studies to run")
    add("--seeds", type=int, help="the number of seeds (default: each study's own)")
    add("--scale", type=float, default=1.0, help="multiplies the length of every run")
    add(
        "--plots",
        type=Path,
        default=Path(__file__).parents[1] / "docs" / "images",
        metavar="DIR",
        help="where the plots go (default: docs/images)",
    )
    return parser


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str] | None) -> argparse.Namespace:
    options = parser.parse_args(arguments)
    if not 0 < options.scale < math.inf or (options.seeds is not None and options.seeds < 1):
        parser.error("--scale and --seeds must be positive.")
    return options


def run(name: str, studies: Studies, options: argparse.Namespace) -> None:
    """Print each study's Markdown and save its plots, then set the targets beside the figures."""
    options.plots.mkdir(parents=True, exist_ok=True)
    plan, overall = Plan(options.data, options.scale, options.seeds), Report()
    for study in options.only:
        started = time.process_time()
        report = studies[study](plan)
        print(f"## {study}", *report.text, sep="\n\n", end="\n\n", flush=True)
        for stem, figure in report.figures.items():
            figure.savefig(options.plots / f"{name}-{stem}.png", dpi=90)
        overall.targets += report.targets
        print(f"{study}: {time.process_time() - started:.0f} s of CPU", file=sys.stderr)
    if overall.targets:
        rows = [
            [
                t.name,
                f"{'≥' if t.at_least else '≤'} {t.limit:g}",
                number(t.measured),
                "yes" if t.met else "no",
            ]
            for t in overall.targets
        ]
        overall.table("## Targets", ["Figure", "Target", "Measured", "Met"], rows)
        print(*overall.text, sep="\n\n")
