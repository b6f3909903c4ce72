"""The table and the figure of a race."""

import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from PIL import Image

from .curves import Curve
from .runners import RUNNERS
from .tasks import COURSES

_HEADER = (
    "Task",
    "Runner",
    "Final test RMSE",
    "Ran for (s)",
    "Good enough after (s)",
    "Best peer's final error after (s)",
    "Passes by then",
)


def table(curves: list[Curve], clock: str) -> str:
    """Markdown. An error counts as reached at the first snapshot that is at or below it."""
    rows = [_HEADER, ("---",) * len(_HEADER)]
    for name, entrants in _by_task(curves).items():
        course, target = COURSES[name], _best_peer_error(entrants)
        for curve in entrants:
            seconds, final = getattr(curve, clock), f"{curve.final:.4g} {course.unit}".strip()
            compiling = f", {_n(curve.compile_seconds)} compiling" if curve.compile_seconds else ""
            rows.append(
                (
                    course.title,
                    RUNNERS[curve.runner].label,
                    final if math.isfinite(curve.final) else "diverged",
                    _n(seconds[-1]) + compiling,
                    _reached(curve, course.good_enough, seconds),
                    _reached(curve, target, seconds),
                    _reached(curve, target, curve.passes),
                )
            )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(curves: list[Curve], path: Path, clock: str) -> None:
    """One column per task: test error against time above, and against passes below."""
    tasks = _by_task(curves)
    figure = Figure(figsize=(max(3.6 * len(tasks), 5.5), 6), dpi=110, layout="constrained")
    columns = figure.subplots(2, len(tasks), squeeze=False, sharey="col").T
    x_labels = {clock: "Wall-clock time (s)" if clock == "wall" else "CPU time (s)"}
    x_labels["passes"] = "Passes over the data"
    lines = {}
    for column, (name, entrants) in zip(columns, tasks.items(), strict=True):
        course, target = COURSES[name], _best_peer_error(entrants)
        column[0].set_title(course.title)
        for axes, (field, x_label) in zip(column, x_labels.items(), strict=True):
            for curve in entrants:
                runner = RUNNERS[curve.runner]
                (lines[runner.label],) = axes.loglog(
                    getattr(curve, field),
                    [math.nan if error is None else error for error in curve.error],
                    color=f"C{list(RUNNERS).index(curve.runner)}",
                    linewidth=1.2 if runner.peer else 2.2,
                )
            if target is not None:
                line = axes.axhline(target, color="0.3", linestyle=":", linewidth=1)
                lines["Best peer's final error"] = line
            axes.set(xlabel=x_label, ylabel=f"Test RMSE ({course.unit})".removesuffix(" ()"))
            axes.grid(color="0.92")
        errors = [[e for e in curve.error if e is not None] for curve in entrants]
        if errors := [finite for finite in errors if finite]:
            # A passing instability would otherwise flatten every curve.
            low, high = 0.85 * min(map(min, errors)), 1.5 * max(finite[0] for finite in errors)
            column[0].set_ylim(low, high)
            column[0].yaxis.set_major_formatter("{x:g}")
            column[0].yaxis.set_minor_formatter("{x:g}" if high < 10 * low else NullFormatter())
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=2 * len(tasks), frameon=False
    )
    figure.savefig(path)
    # A palette keeps the file small enough for the docs.
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def _by_task(curves: list[Curve]) -> dict[str, list[Curve]]:
    found = {(curve.task, curve.runner): curve for curve in curves}
    tasks = {name: [found[name, r] for r in RUNNERS if (name, r) in found] for name in COURSES}
    return {name: entrants for name, entrants in tasks.items() if entrants}


def _best_peer_error(curves: list[Curve]) -> float | None:
    finals = [curve.final for curve in curves if RUNNERS[curve.runner].peer]
    return min(filter(math.isfinite, finals), default=None)


def _reached(curve: Curve, error: float | None, spent: list[float]) -> str:
    index = None if error is None else curve.first_at(error)
    return "-" if index is None else _n(spent[index])


def _n(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
