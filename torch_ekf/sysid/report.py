"""What `identify` found, in plain values that a saved file can hold."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass
class Report:
    """How a `Plant` was chosen. `print(plant)` shows it.

    Each error is the RMSE of a free run on held-out stretches of the training data, in the user's
    units, for each output. The same stretches chose the model, so new data may fit less well.

    Attributes:
        outputs: The names of the outputs.
        error: Of the chosen models together.
        linear_error: Of the best linear models together.
        mean_error: Of always predicting the mean.
        members: The chosen models.
        linear: The best linear models.
        ranking: Each candidate and its error in deviations of the outputs, best first.
        samples: Of training data.
        held_out: How many of them were scored.
        notes: What was found, and what was done about gaps and constant columns.
        warnings: Reasons not to trust the model.
    """

    outputs: list[str]
    error: list[float]
    linear_error: list[float]
    mean_error: list[float]
    members: list[str]
    linear: list[str]
    ranking: list[tuple[str, float]]
    samples: int
    held_out: int
    notes: list[str]
    warnings: list[str]

    def __str__(self) -> str:
        count = len(self.members)
        how = "mean" if count == 2 else "median" if count < 5 else "trimmed mean"
        chosen = "one model" if count == 1 else f"the {how} of {count} models"
        members = [
            f"  {name}" + f", {self.members.count(name)} times" * (self.members.count(name) > 1)
            for name in dict.fromkeys(self.members)
        ]
        errors = {
            "This plant": self.error,
            "Linear model": self.linear_error,
            "Mean": self.mean_error,
        }
        return "\n".join(
            [
                f"Plant from {self.samples:,} samples: {chosen}, of {len(self.ranking)} that ran.",
                *members,
                "",
                error_table(f"Free-run RMSE, {self.held_out:,} held out", self.outputs, errors),
                "",
                f"The linear model: {' with '.join(self.linear)}.",
                *self.notes,
                *(f"Warning: {warning}" for warning in self.warnings),
            ]
        )


def error_table(title: str, outputs: Sequence[str], errors: dict[str, list[float]]) -> str:
    """A row for each output, and a column for each kind of error."""
    rows = [[title, *errors]]
    for i, name in enumerate(outputs):
        rows.append([name, *(f"{column[i]:#.4g}" for column in errors.values())])
    return aligned(rows)


def aligned(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
