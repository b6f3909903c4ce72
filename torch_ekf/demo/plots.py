"""Learning curves above the free-run fit of each output."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from .problem import WINDOW, Problem

_SHOWN = 200  # samples of the free run; more would be a blur


def save_plot(
    path: Path,
    problem: Problem,
    curves: dict[str, tuple[list[float], list[float]]],
    curve_label: str,
    simulations: dict[str, Tensor],
) -> None:
    """`curves` holds seconds and errors, and `simulations` free runs, by the name of the method."""
    rows = len(problem.outputs) + 1
    figure = Figure(figsize=(10, 3 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2)
    learning = figure.add_subplot(grid[0, :])
    for name, (seconds, errors) in curves.items():
        learning.semilogy(seconds, errors, ".-", label=name)
    learning.set(title="Learning curves", xlabel="seconds of training", ylabel=curve_label)
    learning.legend()
    for column, output in enumerate(problem.outputs):
        fit, miss = (figure.add_subplot(grid[column + 1, side]) for side in (0, 1))
        measured = problem.test.y[:, column].numpy()
        fit.plot(measured[:_SHOWN], color="0.7", linewidth=3, label="measured")
        fit.axvspan(0, WINDOW, color="0.93", label="sets the state")
        for i, (name, simulation) in enumerate(simulations.items()):
            simulated = simulation[:, column].numpy()
            style: dict[str, Any] = {"color": f"C{i}", "lw": 0.8, "label": name, "zorder": 9 - i}
            fit.plot(simulated[:_SHOWN], **style)
            miss.plot(range(WINDOW, len(measured)), (measured - simulated)[WINDOW:], **style)
        for axes, title in (fit, "Free run: start of the test record"), (miss, "Its error"):
            axes.set(title=title, xlabel="sample")
            axes.set_ylabel(output, parse_math=False)  # a column's name may hold '$'
    figure.legend(*fit.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)
