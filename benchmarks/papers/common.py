"""What the studies share: their size, and the form of their results."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

DOUBLE = torch.float64


@dataclass(frozen=True)
class Plan:
    """`scale` multiplies the length of every run, and `seeds` replaces each study's own number."""

    data: Path | None = None
    scale: float = 1.0
    seeds: int | None = None

    def length(self, full: int) -> int:
        return math.ceil(full * self.scale)

    def seed_range(self, usual: int) -> range:
        return range(self.seeds or usual)


class Target(NamedTuple):
    """A figure that a median should not exceed, or with `at_least` not fall below."""

    name: str
    measured: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.measured >= self.limit if self.at_least else self.measured <= self.limit


@dataclass
class Report:
    text: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)

    def table(self, caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text += [caption, "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)]

    def panels(self, name: str, count: int) -> list[Any]:
        """Start a figure, and return its axes."""
        self.figures[name] = figure = Figure(figsize=(10, 3.6), layout="constrained")
        return list(figure.subplots(1, count, squeeze=False)[0])


def median(values: Iterable[float]) -> float:
    """A run that ended in NaN counts as the worst."""
    return statistics.median(map(_nan_last, values))


def summary(values: Sequence[float]) -> str:
    """The median, and the range in brackets."""
    ordered = sorted(map(_nan_last, values))
    return f"{number(median(values))} ({number(ordered[0])}–{number(ordered[-1])})"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}" if value else "0"


def _nan_last(value: float) -> float:
    return math.inf if math.isnan(value) else value


def rmse(prediction: Tensor, target: Tensor) -> float:
    return math.sqrt(nn.functional.mse_loss(prediction.detach(), target))


def uniform_weights(net: nn.Module, low: float, high: float) -> nn.Module:
    for weight in net.to(DOUBLE).parameters():
        nn.init.uniform_(weight, low, high)
    return net


def free_run(net: nn.Module, inputs: Tensor) -> Tensor:
    """One `(time, inputs)` record from a zero state, with the weights frozen."""
    with torch.no_grad():
        return net(inputs[None])[0][0]


def median_curve(curves: Sequence[Sequence[float]]) -> list[float]:
    return [median(values) for values in zip(*curves, strict=True)]
