"""Keeping samples that are not finite out of a model, without reading a value."""

from collections.abc import Sequence

import torch
from torch import Tensor


def finite_samples(reals: Sequence[Tensor]) -> Tensor:
    return torch.stack([x.isfinite().reshape(len(x), -1).all(1) for x in reals]).all(0)


def cleaned(batch: Sequence[Tensor]) -> list[Tensor]:
    """Copies, with zeros for what is not finite."""
    return [x.nan_to_num(0, 0, 0) if x.is_floating_point() else x.clone() for x in batch]


def masked(output: Tensor, finite: Tensor) -> Tensor:
    """NaN for each bad sample, or throughout if the output has no row for each sample."""
    if output.shape[:1] != finite.shape:
        return output.where(finite.all(), torch.nan)
    return output.where(finite.view(-1, *[1] * (output.ndim - 1)), torch.nan)
