"""Print the hold-out score of every trial in settings.py. No test data is scored."""

from ..studies import median
from .harness import measure, prepare_process
from .options import make_parser
from .settings import SEARCHES
from .tasks import COURSES, load


def main() -> None:
    args = make_parser("python -m benchmarks.race.tune", __doc__).parse_args()
    prepare_process()
    for (name, runner), search in SEARCHES.items():
        if name not in args.tasks or runner not in args.runners:
            continue
        task, score = load(name, args.data, hold_out=True)
        budget = args.budget or search.seconds
        for settings, recorded in search.trials:
            seeds = range(3 if search.by_time else 1)
            runs = [measure(runner, task, score, budget, s, search.fixed | settings) for s in seeds]
            good = COURSES[name].good_enough
            now = median(run.spent_by(good) if search.by_time else run.final for run in runs)
            print(f"{name} {runner} {settings}: {now:.4g} (recorded {recorded:.4g})", flush=True)


if __name__ == "__main__":
    main()
