"""The figure of `Plant.plot`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import signal

from .search.records import Array, filled

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plotting needs matplotlib: pip install matplotlib.") from error

_LAGS, _SHOWN = 50, 2000  # more samples of a free run would be a blur


def correlation(a: Array, b: Array, lags: int) -> Array:
    """Of `a` now with `b` so many samples earlier, from -lags to lags."""
    a, b = (np.nan_to_num(x - np.nanmean(x)) for x in (a, b))
    middle = signal.correlate(a, b)[len(b) - 1 - lags : len(b) + lags]
    return middle / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-300)


def diagnosis(
    u: Array,
    y: Array,
    run: Sequence[Array],
    window: int,
    inputs: Sequence[str],
    outputs: Sequence[str],
    path: str | Path | None,
) -> Figure:
    """`run` is the free run, and the low and high edges of its band."""
    size = (14, 0.6 + 3 * len(outputs))
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    rows = figure.subplots(len(outputs), 3, squeeze=False, width_ratios=[3, 2, 2])
    for i, (fit, miss, echo) in enumerate(rows):
        middle, low, high = (part[:_SHOWN, i] for part in run)
        fit.plot(y[:_SHOWN, i], color="0.4", linewidth=1.2, label="measured")
        fit.plot(middle, color="C0", linewidth=0.8, label="free run")
        fit.fill_between(range(len(low)), low, high, alpha=0.25, linewidth=0, label="95% band")
        fit.axvspan(0, window, color="0.92", zorder=0, label="sets the state")
        fit.set(title="Free run" + f": the first {_SHOWN:,}" * (len(y) > _SHOWN), xlabel="sample")
        fit.set_ylabel(outputs[i], parse_math=False)  # a column's name may hold '$'
        residual = (y - run[0])[window:, i]
        miss.plot(range(window, len(y)), residual, linewidth=0.6)
        miss.set(title="Residual: nothing was measured", xlabel="sample")
        if not np.isfinite(residual).any():
            continue
        miss.set_title(f"Residual: RMSE {np.sqrt(np.nanmean(residual**2)):.4g}")
        lags = min(_LAGS, len(residual) // 4)
        own, chance = correlation(residual, residual, lags), 1.0
        for name, column in zip(inputs, filled(u)[window:].T, strict=True):
            label = name.replace("$", r"\$")
            echo.plot(range(-lags, lags + 1), correlation(residual, column, lags), label=label)
            chance = max(chance, float(own @ correlation(column, column, lags)))  # Bartlett
        if inputs:
            echo.legend()
        else:
            echo.plot(range(-lags, lags + 1), own)
        limit = 2.58 * np.sqrt(chance / len(residual))
        echo.axhspan(-limit, limit, color="0.9", zorder=0)
        title = "Its correlation with " + ("the input" if inputs else "itself")
        echo.set(title=title, xlabel="lag (grey: 99% of chance)")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if path is not None:
        figure.savefig(path, dpi=100)
    return figure
