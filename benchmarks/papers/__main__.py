"""Rerun the papers' experiments, print Markdown tables and write the plots."""

import argparse
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from . import fuzzy, puskorius, rubio_yu, tool_wear, wang_huang
from .common import Plan, Report, number

STUDIES = {
    "q-law": wang_huang.q_law,
    "r-law": wang_huang.r_law,
    "tool-wear": tool_wear.study,
    "dead-zone": rubio_yu.study,
    "fuzzy": fuzzy.study,
    "decoupling": puskorius.decoupling,
    "recency": puskorius.recency,
    "large-network": puskorius.large_network,
}


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="holds mill_tool_wear.csv, for tool-wear")
    add("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="the studies to run")
    add("--seeds", type=int, help="the number of seeds (default: each study's own)")
    add("--scale", type=float, default=1.0, help="multiplies the length of every run")
    add(
        "--plots",
        type=Path,
        default=Path(__file__).parents[2] / "docs" / "images",
        metavar="DIR",
        help="where the plots go (default: docs/images)",
    )
    options = parser.parse_args(arguments)
    if not 0 < options.scale < math.inf or (options.seeds is not None and options.seeds < 1):
        parser.error("--scale and --seeds must be positive.")
    wanted = options.data and "tool-wear" in options.only
    if wanted and not (options.data / "mill_tool_wear.csv").is_file():
        parser.error(f"{options.data} has no mill_tool_wear.csv. Correct --data, or leave it out.")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    options.plots.mkdir(parents=True, exist_ok=True)
    plan, overall = Plan(options.data, options.scale, options.seeds), Report()
    for name in options.only:
        started = time.process_time()
        report = STUDIES[name](plan)
        print(f"## {name}", *report.text, sep="\n\n", end="\n\n", flush=True)
        for stem, figure in report.figures.items():
            figure.savefig(options.plots / f"papers-{stem}.png", dpi=90)
        overall.targets += report.targets
        print(f"{name}: {time.process_time() - started:.0f} s of CPU", file=sys.stderr)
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
        overall.table("## Targets", ["Median of", "Target", "Measured", "Met"], rows)
        print(*overall.text, sep="\n\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
