"""The names, scales and ranges of a plant's inputs or outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import tables
from .search.records import Array


class Signals(nn.Module):
    """A member sees `(value - mean) / scale`. A column that never varied has a scale of 0.

    `labelled` says that the names are the user's, so that a DataFrame's columns are found by them.
    """

    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, names: Sequence[str], labelled: bool) -> None:
        super().__init__()
        self.names, self.labelled = [*names], labelled
        for name in "mean", "scale", "low", "high":
            self.register_buffer(name, torch.zeros(len(names), dtype=torch.float64))

    @classmethod
    def of(cls, values: Array, names: Sequence[str] | None, letter: str) -> "Signals":
        count = values.shape[1]
        plain = [letter] if count == 1 else [f"{letter}{i + 1}" for i in range(count)]
        signals = cls(names or plain, names is not None)
        for name, empty in zip(signals.names, np.isfinite(values).sum(0) == 0, strict=True):
            if empty:
                raise ValueError(f"Column {name!r} has no numbers. Fill it, or leave it out.")
        low, high = np.nanmin(values, 0), np.nanmax(values, 0)
        span = np.where(high > low, high - low, 1.0)
        shares = (values - low) / span  # squares of the values themselves could overflow
        found = {"mean": low + span * np.nanmean(shares, 0), "scale": span * np.nanstd(shares, 0)}
        found |= {"low": low, "high": high}
        signals.load_state_dict({name: torch.from_numpy(value) for name, value in found.items()})
        return signals

    def read(self, value: Any, what: str) -> Array:
        """The user's data as a table with these columns."""
        values = tables.table(value, what, self.names if self.labelled else None)
        if values.shape[1] != len(self.names):
            raise ValueError(
                f"{what} is shaped {values.shape}, but must be (time, {len(self.names)}), with the "
                f"columns {self.names}."
            )
        return values

    def standardise(self, values: Tensor) -> Tensor:
        varies = self.scale > 0
        return (values - self.mean) * varies / torch.where(varies, self.scale, 1.0)

    def restore(self, values: Tensor) -> Tensor:
        return self.mean + self.scale * values

    def standardised(self, values: Array) -> Array:
        return self.standardise(torch.tensor(values).to(self.mean)).double().cpu().numpy()

    def restored(self, values: Array) -> Array:
        return self.restore(torch.tensor(values).to(self.mean)).double().cpu().numpy()

    def strays(self, values: Array, margin: float) -> list[str]:
        """A phrase for each column that leaves its training range by over `margin` of its width."""
        lows, highs = np.fmin.reduce(values), np.fmax.reduce(values)
        columns = zip(self.names, lows, highs, self.low.tolist(), self.high.tolist(), strict=True)
        return [
            f"{name!r} spans {least:.4g} to {most:.4g}, against {low:.4g} to {high:.4g} in training"
            for name, least, most, low, high in columns
            if max(low - least, most - high) > margin * (high - low) + 1e-6 * abs(high)
        ]

    def extra_repr(self) -> str:
        return ", ".join(self.names)
