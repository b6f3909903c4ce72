"""Bounded weights: the filter's state is v, where w = v / (1 + |v| / limit)."""

from torch import Tensor

CLEARANCE = 1e-6  # keeps a weight off the limit after rounding to float32


def _slack(w: Tensor, limit: float) -> Tensor:
    return (1 - w.abs() / limit).clamp(CLEARANCE, 1)


def slope(w: Tensor, limit: float) -> Tensor:
    """dw/dv."""
    return _slack(w, limit).square()


def move(w: Tensor, delta: Tensor, limit: float) -> Tensor:
    """The move of w when v moves by `delta`."""
    v, edge = w / _slack(w, limit) + delta, limit * (1 - CLEARANCE)
    return ((v / (1 + v.abs() / limit)).clamp(-edge, edge) - w) * (delta != 0)
