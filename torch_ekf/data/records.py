"""Recorded sequences, in whatever form the user has them, as a list of tensors."""

import warnings
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..jacobian import inputs as data

_NEGLIGIBLE, _RECOVERY = 0.05, 50


class Record(NamedTuple):
    inputs: Tensor
    targets: Tensor
    weight: Tensor | None = None


def _listed(value: Any, name: str, several: bool | None = None) -> tuple[list[Tensor], bool]:
    """A list of arrays, or a (records, time, features) array, is several records."""
    if data.is_data(value):
        whole = data.tensor(value, name, None)
        several = whole.ndim == 3 if several is None else several
        return list(whole) if several else [whole], several
    if not isinstance(value, (list, tuple)):
        raise TypeError(f"{name} must be an array or a list of arrays, got {type(value).__name__}.")
    return [data.tensor(part, name, None) for part in value], True


def _columns(record: Tensor) -> Tensor:
    """A plain series of real numbers is one feature. Integers are labels, and stay as they are."""
    return record[:, None] if record.ndim == 1 and record.is_floating_point() else record


def as_records(inputs: Any, targets: Any, weight: Any = None) -> list[Record]:
    us, several = _listed(inputs, "inputs")
    ys = _listed(targets, "targets", several)[0]
    ws: Sequence[Tensor | None] = (
        [None] * len(us) if weight is None else _listed(weight, "weight", several)[0]
    )
    if not len(us) == len(ys) == len(ws) > 0:
        raise ValueError(
            f"There are {len(us)} records of inputs and {len(ys)} of targets. Give as many of "
            "each, and of any weights."
        )
    records = [Record(_columns(u), _columns(y), w) for u, y, w in zip(us, ys, ws, strict=True)]
    for index, record in enumerate(records):
        shapes = [tuple(part.shape) for part in record if part is not None]
        if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(
                f"Record {index} has parts shaped {' and '.join(map(str, shapes))}. Each must be "
                "(time, features), with the same number of time steps, at least one."
            )
        if any(record[i].shape[1:] != records[0][i].shape[1:] for i in (0, 1)):  # type: ignore[union-attr]
            raise ValueError(
                f"Record {index} has parts shaped {shapes}, with other features than record 0. "
                "Every record must have the same columns."
            )
    return records


def shortest_that_matters(lengths: list[int]) -> int:
    """The least length, if the shortest records are set aside while they hold little data."""
    ordered, spare = sorted(lengths), _NEGLIGIBLE * sum(lengths)
    return next(n for n, total in zip(ordered, accumulate(ordered), strict=True) if total > spare)


def warn_unused(lengths: list[int], least: int, reason: str) -> None:
    if unused := [index for index, length in enumerate(lengths) if length < least]:
        warnings.warn(
            f"Nothing is learned from {len(unused)} of the {len(lengths)} records (the first is "
            f"record {unused[0]}): they are {reason}. Lower that, or leave them out.",
            RuntimeWarning,
            stacklevel=3,
        )


def without_gaps(inputs: Tensor, weight: Tensor | None) -> Tensor | None:
    """Weights for scoring a free run of (records, time, ...) inputs, in which some may be missing.

    A gap is left out, and so is the state's recovery from it, unless little would remain.
    """
    missing = ~inputs.isfinite().reshape(*inputs.shape[:2], -1).all(2)
    if not missing.any():
        return weight
    padded = torch.nn.functional.pad(missing, (_RECOVERY, 0))
    spoiled = padded.unfold(1, _RECOVERY + 1, 1).any(2)
    kept = ~(spoiled if spoiled.float().mean() < 0.5 else missing)
    if weight is None:
        return kept.float()
    weight = weight[:, None] if weight.ndim == 1 else weight
    return weight * kept.to(weight.device).view(*kept.shape, *[1] * (weight.ndim - 2))
