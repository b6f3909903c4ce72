"""Costs. Each turns a prediction and a target into an error that the filter drives to zero."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._tensors import readable
from .rows import Jacobian, Rows, matrix

SQUARED = ("squared", "scalar")
LOGISTIC = ("cross_entropy", "binary_cross_entropy")
COSTS = (*SQUARED, "entropic", *LOGISTIC)
_IGNORED_LABEL = -100  # as in torch.nn.functional.cross_entropy
ENTROPIC_RANGE = (
    'cost="entropic" needs outputs between -1 and 1. End the network in tanh, or use '
    'cost="binary_cross_entropy" on logits.'
)


class Aligned(NamedTuple):
    """A target and its row weights, both shaped as the prediction."""

    target: Tensor
    weight: Tensor | None


def is_softmax(cost: str, shape: tuple[int, ...]) -> bool:
    return cost == "cross_entropy" and len(shape) > 1 and shape[-1] > 1


def table_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """(samples, outputs): the last dimension holds the outputs, if there is more than one."""
    return -1, shape[-1] if len(shape) > 1 else 1


def align(cost: str, shape: tuple[int, ...], target: Tensor, weight: Tensor | None) -> Aligned:
    """Check a target and weights against the shape of the prediction. Labels become one-hot."""
    softmax = is_softmax(cost, shape)
    if weight is not None:
        weight = _spread_weight(weight, shape)
    if softmax and target.shape == shape[:-1]:
        target, weight = _one_hot(target, weight, shape[-1])
    elif cost in LOGISTIC and shape == (*target.shape, 1):
        target = target[..., None]
    if target.shape != shape:
        labels = f", or class labels shaped {tuple(shape[:-1])}" if softmax else ""
        raise ValueError(
            f"The prediction has shape {tuple(shape)} but the target has shape "
            f"{tuple(target.shape)}, and nothing is broadcast. Give a target shaped "
            f"{tuple(shape)}{labels}: reshape it, or squeeze the prediction."
        )
    if cost not in SQUARED and readable(target):
        _check_range(cost, target, weight)
    return Aligned(target, weight)


def _spread_weight(weight: Tensor, shape: tuple[int, ...]) -> Tensor:
    padded = (*weight.shape, *[1] * (len(shape) - weight.ndim))
    if len(padded) != len(shape) or any(
        a not in (1, b) for a, b in zip(padded, shape, strict=True)
    ):
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, which does not fit a prediction shaped "
            f"{tuple(shape)}. Give one weight per element, or per entry of the leading dimensions."
        )
    if readable(weight) and (weight < 0).any():
        raise ValueError("weight has negative entries. Use 0 to mask a row.")
    return weight.reshape(padded).expand(shape)


def _one_hot(labels: Tensor, weight: Tensor | None, classes: int) -> Aligned:
    labels = labels[..., None]
    target = (labels == torch.arange(classes, device=labels.device)).float()
    kept = (labels != _IGNORED_LABEL).expand_as(target)
    weight = kept.float() if weight is None else weight * kept
    unknown = target.sum(-1, keepdim=True) == 0
    if readable(labels) and (unknown & labels.isfinite() & (weight > 0)).any():
        raise ValueError(
            f"Class labels must be whole numbers from 0 to {classes - 1}, the last dimension "
            f"of the logits, or {_IGNORED_LABEL} to leave a sample out."
        )
    return Aligned(target.masked_fill(unknown, torch.nan), weight)


def _check_range(cost: str, target: Tensor, weight: Tensor | None) -> None:
    counted = target.isfinite() if weight is None else target.isfinite() & (weight > 0)
    values = target[counted].float()
    if cost == "entropic" and (values.abs() != 1).any():
        raise ValueError(
            'cost="entropic" needs targets of -1 or +1, and outputs between them (end in tanh). '
            'For labels of 0 and 1 on logits, use cost="binary_cross_entropy".'
        )
    if cost in LOGISTIC and ((values < 0) | (values > 1)).any():
        raise ValueError(
            f'cost="{cost}" needs targets from 0 to 1 when they are shaped as the logits. For '
            'several classes, use cost="cross_entropy" with one label per sample.'
        )
    if is_softmax(cost, target.shape):
        totals = target.float().sum(-1)[counted.all(-1)]
        if ((totals - 1).abs() > 1e-2).any():  # wide enough for half precision
            raise ValueError(
                'cost="cross_entropy" needs class probabilities that sum to 1 over the last '
                'dimension. For several labels a sample, use cost="binary_cross_entropy".'
            )


def losses(cost: str, prediction: Tensor, target: Tensor) -> Tensor:
    """The cost of each element of a (samples, outputs) table; their mean is the loss."""
    if cost in SQUARED:
        return (prediction - target).square()
    if cost == "entropic":
        return -2 * ((1 + target * prediction) / 2).clamp(1e-7, 1).log()
    if is_softmax(cost, prediction.shape):
        return -target * prediction.log_softmax(1) * prediction.shape[1]
    return functional.binary_cross_entropy_with_logits(prediction, target, reduction="none")


def loss_sums(
    cost: str, prediction: Tensor, target: Tensor, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The weighted sum of the costs of the finite rows, and the sum of their weights."""
    good = (prediction.detach() - target).isfinite()
    if is_softmax(cost, prediction.shape):
        good = good.all(1, keepdim=True).expand_as(good)
    weight = good if weight is None else weight.where(good & (weight > 0), 0)
    each = losses(cost, prediction.where(good, 0), target.where(good, 0))
    return (each * weight).sum(), weight.sum()


def mean_loss(cost: str, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
    if cost in SQUARED and weight is None and readable(prediction):
        loss = functional.mse_loss(prediction, target)
        if loss.item() < torch.inf:
            return loss
    total, count = loss_sums(cost, prediction, target, weight)
    return total / count.where(count > 0, 1)


def measure(
    cost: str, prediction: Tensor, H: Jacobian, target: Tensor, weight: Tensor | None
) -> Rows:
    """The rows for a (samples, outputs) prediction with Jacobian H."""
    if cost in SQUARED:
        return Rows(target - prediction, H, target, weight)
    H = matrix(H)
    slopes = H.view(*prediction.shape, H.shape[1])
    if cost == "entropic":
        error, factor = _entropic(prediction, target)
    elif is_softmax(cost, prediction.shape):
        # diag(p) - p pᵀ = AᵀA for A = diag(√p)(I - 1 pᵀ): measure A z, with unit noise.
        p = prediction.softmax(1)
        slopes = slopes - p[:, None] @ slopes
        factor = p.clamp_min(1e-12).sqrt()
        error = (target - p) / factor
    else:
        factor = (prediction.sigmoid() * (-prediction).sigmoid()).clamp_min(1e-12).sqrt()
        error = (target - prediction.sigmoid()) / factor
    error = error + 0 * prediction  # an infinite logit must show as a bad row
    return Rows(error, (factor[..., None] * slopes).flatten(0, 1), torch.zeros_like(error), weight)


def _entropic(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The root of the cost is measured against 0. Returns the root, and minus its slope."""
    if readable(prediction) and ((prediction.abs() > 1 + 1e-6) & prediction.isfinite()).any():
        raise ValueError(ENTROPIC_RANGE)
    agreement = (1 + target * prediction).clamp(2e-7, 2)
    root = (-2 * (agreement / 2).log()).sqrt()
    return root, target / (root.clamp_min(1e-6) * agreement)
