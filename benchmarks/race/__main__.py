"""Race optimizers on the same networks and data.

By default a run gets 300 s of CPU time on a recurrent task and 60 s on kin8nm. Curves already in
--out join the table and the figure, unless they are run again; --runners with no name only redraws.
"""

import sys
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
    parser.add_argument("--seed", type=int, default=0, help="of the initial weights and batches")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    args = parser.parse_args()
    entries = [
        (name, runner)
        for name in args.tasks
        for runner in args.runners
        if COURSES[name].recurrent or not RUNNERS[runner].recurrent_only
    ]

    prepare_process()
    # Find what is missing now, not half an hour into the race.
    for runner in {runner for _, runner in entries}:
        try:
            RUNNERS[runner].load()
        except ImportError as error:
            parser.error(f"{error}. Install {RUNNERS[runner].label}, or choose other --runners.")
    try:
        tasks = {name: load(name, args.data) for name in dict(entries)}
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ImportError, ValueError) as error:
        parser.error(str(error))

    for name, runner in entries:
        budget = args.budget or COURSES[name].budget
        print(f"{name}, {runner}, {budget:g} s: ", end="", file=sys.stderr, flush=True)
        curve = measure(runner, *tasks[name], budget, args.seed, CHOSEN.get((name, runner), {}))
        curve.save(args.out)
        print(f"{curve.final:.4g} {COURSES[name].unit}", file=sys.stderr)

    curves = [c for c in load_curves(args.out, args.seed) if c.runner in RUNNERS]
    if not curves:
        parser.error(f"nothing was run, and {args.out} holds no curve for seed {args.seed}.")
    print(report.table(curves, args.clock))
    figure = args.out / f"race.seed{args.seed}.png"
    report.plot(curves, figure, args.clock)
    print(f"Wrote {figure}", file=sys.stderr)


if __name__ == "__main__":
    main()
