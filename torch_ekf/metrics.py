"""Metrics for system identification and predictive variances, which torchmetrics lacks.

All ignore the elements whose target is NaN, never broadcast, and give the same result however the
data is split over batches and processes. They keep a few float64 sums, whatever the data's length;
on a device without float64, call `metric.set_dtype(torch.float32)` before moving them there. With
nothing to measure, the result is NaN.
"""

from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from .nn._sequences import check_sizes

try:
    from torchmetrics import Metric
except ModuleNotFoundError as error:
    if error.name != "torchmetrics":
        raise
    raise ImportError(
        "torch_ekf.metrics needs torchmetrics, which comes with the 'lightning' extra. Run "
        "`pip install '.[lightning]'` in the torch-ekf checkout, or `pip install torchmetrics`."
    ) from error

__all__ = ["NIS", "BestFit", "IntervalCoverage", "NormalizedError"]


def _align(target: Tensor, **others: Tensor) -> list[Tensor]:
    """The mask of known targets, then the target and the others, widened and zero outside it."""
    for name, other in others.items():
        if other.shape != target.shape:
            raise ValueError(
                f"The {name} is shaped {tuple(other.shape)} and the target {tuple(target.shape)}. "
                "Reshape or expand one of them: they are never broadcast."
            )
    dtype = torch.float32 if target.device.type == "mps" else torch.float64
    known = ~target.isnan()
    return [known, *(x.to(dtype).where(known, 0) for x in (target, *others.values()))]


def _squared_scores(mean: Tensor, target: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mask of known targets, and each one's squared error over its variance."""
    known, target, mean, variance = _align(target, prediction=mean, variance=variance)
    variance = variance.where(known, 1)
    if (variance <= 0).any():
        raise ValueError(
            "A variance is zero or negative. Check the order of the arguments: the prediction, "
            "the target, then the variance."
        )
    return known, (target - mean).square() / variance


def _pool(parts: Tensor) -> Tensor:
    """Merge (parts, 3, outputs) counts, means and sums of squared deviations into (3, outputs).

    Deviations are summed about the means, because sum(y²) - n mean² cancels for a large mean.
    """
    counts, means, spreads = parts.unbind(1)
    count = counts.sum(0)
    mean = (counts / count.clamp(min=1) * means).sum(0)
    return torch.stack([count, mean, (spreads + counts * (means - mean).square()).sum(0)])


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


# The states are rebound, not added to in place, so that they come back to float64 after a
# surrounding model has been cast to a narrower type.


class NormalizedError(Metric):
    r"""The size of the error as a percentage of the size of the target (Wang & Huang, eq. 52).

    $$100 \, \lVert \hat y - y \rVert / \lVert y \rVert$$

    `update(prediction, target)` takes two tensors of any one shape. The mean is not removed, so
    prefer `BestFit` for a target with an offset.

    Examples:
        >>> from torch_ekf.metrics import NormalizedError
        >>> NormalizedError()(torch.tensor([3.0, 4.5]), torch.tensor([3.0, 4.0]))
        tensor(10., dtype=torch.float64)
    """

    is_differentiable = True
    higher_is_better = False
    full_state_update = False
    squared_error: Tensor
    squared_target: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("squared_error", _zeros(), dist_reduce_fx="sum")
        self.add_state("squared_target", _zeros(), dist_reduce_fx="sum")

    def update(self, prediction: Tensor, target: Tensor) -> None:
        _, target, prediction = _align(target, prediction=prediction)
        self.squared_error = self.squared_error + (prediction - target).square().sum()
        self.squared_target = self.squared_target + target.square().sum()

    def compute(self) -> Tensor:
        return 100 * (self.squared_error / self.squared_target).sqrt()


class BestFit(Metric):
    r"""The best-fit percentage: 100 for a perfect model, 0 for one no better than the mean.

    $$100 \, (1 - \lVert \hat y - y \rVert / \lVert y - \bar y \rVert)$$

    It is taken output by output. `update(prediction, target)` takes two tensors shaped
    `(..., outputs)`, or vectors when there is one output.

    Args:
        outputs: Width of the last dimension.
        average: Return the mean over the outputs; otherwise one value for each.
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from torch_ekf.metrics import BestFit
        >>> BestFit()(torch.tensor([1.5, 2.5]), torch.tensor([1.0, 3.0]))
        tensor(50., dtype=torch.float64)
    """

    is_differentiable = True
    higher_is_better = True
    full_state_update = False
    squared_error: Tensor
    moments: Tensor

    def __init__(self, outputs: int = 1, *, average: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_sizes(outputs=outputs)
        self.outputs, self.average = outputs, average
        self.add_state("squared_error", _zeros(outputs), dist_reduce_fx="sum")
        self.add_state("moments", _zeros(3, outputs), dist_reduce_fx=_pool)

    def update(self, prediction: Tensor, target: Tensor) -> None:
        aligned = _align(target, prediction=prediction)
        if target.shape[-1:] != (self.outputs,) and (self.outputs > 1 or target.ndim > 1):
            raise ValueError(
                f"Expected tensors shaped (..., {self.outputs}), got {tuple(target.shape)}. "
                "Put the outputs last, and give their number as BestFit(outputs=...)."
            )
        known, target, prediction = (x.reshape(-1, self.outputs) for x in aligned)
        count = known.sum(0).to(target.dtype)
        mean = target.sum(0) / count.clamp(min=1)
        batch = torch.stack([count, mean, (known * (target - mean).square()).sum(0)])
        self.moments = _pool(torch.stack([self.moments, batch]))
        self.squared_error = self.squared_error + (prediction - target).square().sum(0)

    def compute(self) -> Tensor:
        fit = 100 * (1 - (self.squared_error / self.moments[2]).sqrt())
        return fit.mean() if self.average else fit


class NIS(Metric):
    r"""The mean normalised innovation squared, which is 1 when the variances are right.

    $$\frac{1}{N} \sum_i (y_i - \hat y_i)^2 / \sigma_i^2$$

    Above 1 the filter is overconfident. `update(prediction, target, variance)` takes three tensors
    of any one shape; the first and the last are what an optimizer's `predict` returns.

    Examples:
        >>> from torch_ekf.metrics import NIS
        >>> NIS()(torch.zeros(2), torch.tensor([1.0, 4.0]), torch.tensor([1.0, 4.0]))
        tensor(2.5000, dtype=torch.float64)
    """

    is_differentiable = True
    higher_is_better = None
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", _zeros(), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, prediction: Tensor, target: Tensor, variance: Tensor) -> None:
        known, scores = _squared_scores(prediction, target, variance)
        self.total = self.total + scores.sum()
        self.count = self.count + known.sum()

    def compute(self) -> Tensor:
        return self.total / self.count


class IntervalCoverage(Metric):
    r"""The share of targets inside the central Gaussian interval: `level` when it is calibrated.

    $$\frac{1}{N} \sum_i \big[\, |y_i - \mu_i| \le z \sigma_i \,\big], \qquad
    z = \Phi^{-1}\big((1 + \text{level}) / 2\big)$$

    `update(mean, target, variance)` takes three tensors of any one shape. A NaN mean or variance
    counts as a miss.

    Args:
        level: The probability that the interval should hold.
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from torch_ekf.metrics import IntervalCoverage
        >>> target = torch.tensor([0.5, -1.9, 2.0, 1.0])
        >>> IntervalCoverage(0.95)(torch.zeros(4), target, torch.ones(4))
        tensor(0.7500)
    """

    is_differentiable = False
    higher_is_better = None
    full_state_update = False
    inside: Tensor
    count: Tensor

    def __init__(self, level: float = 0.95, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 < level < 1:
            raise ValueError(f"level is a probability: give 0.95 for 95%, not {level!r}.")
        self.level = level
        self.add_state("inside", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")
        # A MetricCollection merges metrics whose states agree after one batch. This keeps two
        # levels apart even when their first counts are equal.
        self.add_state("level_tag", torch.tensor(round(level * 1e12)), dist_reduce_fx="max")

    def update(self, mean: Tensor, target: Tensor, variance: Tensor) -> None:
        known, scores = _squared_scores(mean, target, variance)
        z = NormalDist().inv_cdf((1 + self.level) / 2)
        self.inside = self.inside + (known & (scores <= z**2)).sum()
        self.count = self.count + known.sum()

    def compute(self) -> Tensor:
        return self.inside / self.count
