"""Print the hold-out error of every trial in settings.py. No test data is scored."""

from .harness import measure, prepare_process
from .options import make_parser
from .settings import SEARCHES
from .tasks import load


def main() -> None:
    args = make_parser("python -m benchmarks.race.tune", __doc__).parse_args()
    prepare_process()
    for (name, runner), search in SEARCHES.items():
        if name not in args.tasks or runner not in args.runners:
            continue
        task, score = load(name, args.data, hold_out=True)
        budget = args.budget or search.seconds
        for settings, recorded in search.trials:
            error = measure(runner, task, score, budget, 0, search.fixed | settings).final
            print(f"{name} {runner} {settings}: {error:.4g} (recorded {recorded:.4g})", flush=True)


if __name__ == "__main__":
    main()
