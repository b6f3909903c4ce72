"""The learning curves that `fit` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass
class History:
    """One entry for each report of `fit`, about 50 to a run.

    Attributes:
        steps: Filter steps taken.
        seconds: Time since the start of `fit`.
        loss: The mean loss since the last report, each batch's taken before its step.
        validation: The loss on the validation data, if there is any.
        best_step: The step whose weights the model was left with.
        restarts: The loss by which each start was judged, if there were several. The curves are
            those of the best.

    Examples:
        >>> x = torch.randn(200, 2)
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1))
        >>> history = ekf.fit(opt, x, x[:, :1], steps=100, progress=False)
        >>> history.steps[-1], history.loss[-1] < history.loss[0]
        (100, True)
    """

    steps: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    loss: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    best_step: int = 0
    restarts: list[float] = field(default_factory=list)

    def plot(self, path: str | Path | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves on `ax` or on new axes, save them to any `path`, and return the axes."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plotting needs matplotlib: pip install matplotlib.") from error
            ax = pyplot.subplots(layout="constrained")[1]
        ax.semilogy(self.steps, self.loss, label="training")
        if self.validation:
            ax.semilogy(self.steps, self.validation, label="validation")
        ax.set(xlabel="filter steps", ylabel="loss")
        ax.legend()
        if path is not None:
            cast("Figure", ax.figure).savefig(path)
        return ax
