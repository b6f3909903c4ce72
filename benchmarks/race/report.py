"""The table and the figure of a race."""

import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from PIL import Image

from ..studies import median
from .curves import Curve
from .runners import RUNNERS
from .tasks import COURSES

Field = dict[str, list[Curve]]  # the seeds of each runner on one task

_HEADER = (
    "Task",
    "Runner",
    "Seeds",
    "Ran for (s)",
    "Final test RMSE",
    "Good after (s)",
    "Passes by then",
    "The filter has this final error after (s)",
)
_COLUMNS = 3


def table(curves: list[Curve]) -> str:
    """Markdown: the median over seeds, and the range. An error is reached at its first snapshot."""
    rows = [_HEADER, ("---",) * len(_HEADER)]
    for name, field in _by_task(curves).items():
        course = COURSES[name]
        title = f"{course.title}; good is {course.good_enough:g} {course.unit}".strip()
        for runner, runs in field.items():
            finals = [curve.final for curve in runs]
            chasers = field.get("ekf", []) if RUNNERS[runner].peer else []
            rows.append(
                (
                    title,
                    RUNNERS[runner].label,
                    str(len(runs)),
                    _spread([median(curve.cpu[-1] for curve in runs)], 2, ""),
                    _spread(finals, 3, "diverged"),
                    _reached(runs, course.good_enough),
                    _reached(runs, course.good_enough, "passes").split()[0].replace("never", ""),
                    _reached(chasers, median(finals)) if chasers else "",
                )
            )
            title = ""
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(curves: list[Curve], path: Path) -> None:
    """One panel for each task, and one line for each run."""
    tasks = _by_task(curves)
    rows = math.ceil(len(tasks) / _COLUMNS)
    figure = Figure(figsize=(3.7 * _COLUMNS, 2.9 * rows + 0.4), dpi=100, layout="constrained")
    lines = {}
    for place, (name, field) in enumerate(tasks.items(), 1):
        course, axes = COURSES[name], figure.add_subplot(rows, _COLUMNS, place)
        entrants = [curve for runs in field.values() for curve in runs]
        for curve in entrants:
            runner = RUNNERS[curve.runner]
            (lines[runner.label],) = axes.loglog(
                curve.cpu,
                [math.nan if error is None else error for error in curve.error],
                color=f"C{list(RUNNERS).index(curve.runner)}",
                linewidth=0.9 if runner.peer else 1.5,
            )
        lines["Good"] = axes.axhline(course.good_enough, color="0.3", linestyle=":", linewidth=1)
        axes.set_title(course.title, fontsize=9)
        axes.set(xlabel="CPU time (s)", ylabel=f"Test RMSE ({course.unit})".removesuffix(" ()"))
        axes.grid(color="0.92")
        errors = [[e for e in curve.error if e is not None] for curve in entrants]
        if errors := [finite for finite in errors if finite]:
            # A passing instability would otherwise flatten every curve.
            low, high = 0.85 * min(map(min, errors)), 1.5 * max(finite[0] for finite in errors)
            axes.set_ylim(low, high)
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("{x:g}" if high < 10 * low else NullFormatter())
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path)
    # A palette keeps the file small enough for the docs.
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def _by_task(curves: list[Curve]) -> dict[str, Field]:
    tasks: dict[str, Field] = {}
    for name in COURSES:
        for runner in RUNNERS:
            if runs := [c for c in curves if (c.task, c.runner) == (name, runner)]:
                tasks.setdefault(name, {})[runner] = runs
    return tasks


def _reached(runs: list[Curve], error: float, spent: str = "cpu") -> str:
    return _spread([curve.spent_by(error, spent) for curve in runs], 2, "never")


def _spread(values: list[float], digits: int, infinite: str) -> str:
    middle, low, high = (
        f"{float(f'{value:.{digits}g}'):g}" if math.isfinite(value) else infinite
        for value in (median(values), min(values), max(values))
    )
    return middle if low == high else f"{middle} ({low}–{high})"
