"""Race optimizers on the same networks and data.

The clock is the process's CPU time. Each run is saved in --out as it ends, and is not run again
under the same budget and settings, so a race can be resumed. All that --out holds joins the table
and the figure; --runners with no name only redraws.
"""

import sys
from itertools import product
from pathlib import Path

from . import report
from .curves import load_curves
from .harness import measure, prepare_process
from .options import make_parser
from .runners import RUNNERS
from .settings import CHOSEN
from .tasks import COURSES, load


def main() -> None:
    parser = make_parser("python -m benchmarks.race", __doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("build/race"), metavar="DIR", help="default: %(default)s"
    )
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the initial weights and batches"
    )
    args = parser.parse_args()
    entries = [(t, runner) for t in args.tasks for runner in args.runners if (t, runner) in CHOSEN]

    prepare_process()
    # Find what is missing now, not half an hour into the race.
    for runner in {runner for _, runner in entries}:
        try:
            RUNNERS[runner].load()
        except ImportError as error:
            extra = "jax-sysid" if runner == "jax-sysid" else "benchmarks"
            parser.error(f'{error}. Run pip install ".[{extra}]", or choose other --runners.')
    try:
        tasks = {name: load(name, args.data) for name in dict(entries)}
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ImportError, ValueError) as error:
        parser.error(str(error))

    done = {(c.task, c.runner, c.seed): (c.budget, c.settings) for c in load_curves(args.out)}
    for seed, (name, runner) in product(args.seeds, entries):
        budget, settings = args.budget or COURSES[name].budget, CHOSEN[name, runner]
        if done.get((name, runner, seed)) == (budget, settings):
            continue
        print(f"{name}, {runner}, seed {seed}, {budget:g} s: ", end="", file=sys.stderr, flush=True)
        curve = measure(runner, *tasks[name], budget, seed, settings)
        curve.save(args.out)
        print(f"{curve.final:.4g} {COURSES[name].unit}", file=sys.stderr)

    curves = [c for c in load_curves(args.out) if (c.task, c.runner) in CHOSEN]
    if not curves:
        parser.error(f"nothing was run, and {args.out} holds no curve.")
    print(report.table(curves))
    figure = args.out / "race.png"
    report.plot(curves, figure)
    print(f"Wrote {figure}", file=sys.stderr)


if __name__ == "__main__":
    main()
