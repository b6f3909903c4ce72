"""Measurement rows, and what happens to them before they meet P."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import cpu as kernels
from .._tensors import Array, as_tensor, like, namespace, on_host

_NO_WEIGHT = {size: np.empty((0, 0), f"f{size}") for size in (4, 8)}
# The largest squares allowed, by bytes per number: products of two must still be finite.
_HUGE = {4: 1e19, 8: 1e154}


class Implicit:
    """A Jacobian that is not held as one matrix. Not an ABC: `isinstance` is slow on those."""

    def pieces(self) -> Iterator[Tensor]:
        """Consecutive groups of rows."""
        raise NotImplementedError

    def row_sizes(self) -> Tensor:
        """One number a row, which is not finite if the row is known to be bad."""
        raise NotImplementedError

    def scaled(self, scale: Tensor) -> "Implicit":
        """Each row times its scale. A scale of 0 gives zeros, even from NaN."""
        raise NotImplementedError

    def along(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """As the function `along`."""
        products, squares = zip(*(along(part, direction) for part in self.pieces()), strict=True)
        return torch.cat(products), torch.cat(squares)

    def variances(self, P: Any) -> Tensor:
        """The diagonal of H P Hᵀ."""
        return torch.cat([P.variances(part, P.multiply(part)) for part in self.pieces()])


class Rows(NamedTuple):
    """One row per element of the prediction, a sample's outputs side by side."""

    error: Array  # (samples, outputs): target - prediction
    jacobian: Array  # (samples * outputs, weights), or Implicit
    target: Array  # (samples, outputs)
    weight: Array | None  # (samples, outputs)


class Screened(NamedTuple):
    """Rows that are safe to use. All but `jacobian` are (samples, outputs)."""

    error: Array  # 0 where the row is bad or masked, as are the next two
    target: Array
    weight: Array
    scale: Array  # the root of the weight, and 0 inside the dead zone too
    innovation: Array  # scale * error
    jacobian: Array  # scale * H


class Tally(NamedTuple):
    """Python numbers on the host, tensors elsewhere."""

    used: Any
    gated: Any
    skipped: Any
    squares: Any  # the weighted sum of squared errors
    weight: Any


def matrix(jacobian: Array) -> Tensor:
    if isinstance(jacobian, Implicit):
        return torch.cat(list(jacobian.pieces()))
    return as_tensor(jacobian)


def along(H: Array, direction: Array) -> tuple[Array, Array]:
    """Each row's product with `direction`, and with itself."""
    if isinstance(H, Implicit):
        return H.along(direction)
    if type(H) is np.ndarray:  # BLAS would round by alignment, and resuming must be bit for bit
        return (H * direction).sum(1), (H * H).sum(1)
    return H @ direction, torch.linalg.vector_norm(H, dim=1).square()


def as_tensors(rows: Rows, reference: Tensor) -> Rows:
    """The rows with the dtype and device of `reference`."""
    return Rows(
        *(p if p is None or isinstance(p, Implicit) else as_tensor(p).to(reference) for p in rows)
    )


def stack(batches: Sequence[Rows]) -> Rows:
    """Several batches as one. Batches of unequal width count as one output."""
    batches = [rows for rows in batches if len(rows.error)] or batches[:1]
    if len(batches) == 1:
        return batches[0]
    widths = {rows.error.shape[1] for rows in batches}
    width = widths.pop() if len(widths) == 1 else 1

    def join(parts: list[Array]) -> Tensor:
        return torch.cat([as_tensor(part).reshape(-1, width) for part in parts])

    errors = [as_tensor(rows.error) for rows in batches]
    weights = [
        torch.ones_like(error) if rows.weight is None else rows.weight
        for rows, error in zip(batches, errors, strict=True)
    ]
    jacobian = torch.cat([matrix(rows.jacobian) for rows in batches])
    return Rows(join(errors), jacobian, join([rows.target for rows in batches]), join(weights))


def screen(rows: Rows, gate: float) -> tuple[Screened, Tally]:
    """Zero the rows that are masked, not finite, or have an error whose square is below `gate`."""
    error, H, target, weight = rows
    huge = _HUGE[error.itemsize]
    if type(error) is np.ndarray:
        out = np.empty((5, *error.shape), error.dtype)
        weight = _NO_WEIGHT[error.itemsize] if weight is None else weight
        tally = kernels.screen(error, H, target, weight, gate, huge, out)
        return Screened(out[0], out[1], out[2], out[3], out[4], H), Tally(*tally)

    weight = torch.ones_like(error) if weight is None else weight
    norms = H.row_sizes() if isinstance(H, Implicit) else torch.linalg.vector_norm(H, dim=1)
    squares = error.square()
    good = (weight > 0) & ((squares + norms.view_as(error).square()) * weight.clamp_min(1) < huge)
    used = good & (squares >= gate) if gate else good
    counts = torch.stack([used, good ^ used, ~good & (weight != 0)]).sum((1, 2))
    error, target, weight = torch.stack([error, target, weight]).where(good, 0)
    scale = weight.sqrt() * used
    H = H.scaled(scale.flatten()) if isinstance(H, Implicit) else scale_rows(H, scale.flatten())
    sums = torch.stack([weight * error.square(), weight]).sum((1, 2))
    tally = Tally(*counts.tolist(), *sums.tolist()) if on_host(error) else Tally(*counts, *sums)
    return Screened(error, target, weight, scale, scale * error, H), tally


def scale_rows(H: Tensor, scale: Tensor) -> Tensor:
    return (H * scale[:, None]).nan_to_num_(0, 0, 0)


def with_prior(
    H: Array, error: Array, noise: Array, w: Array, turn: int, count: int, strength: Any
) -> tuple[Array, Array, Array]:
    """Add `count` rows that each measure one weight as 0: the next weights at each turn.

    On average that adds `strength` to every weight's precision each step, so unlike p0 it does
    not fade under Q.
    """
    xp, count = namespace(error), min(count, len(w))
    order = np.arange(count) if xp is np else torch.arange(count, device=w.device)
    places = (order + turn * count) % len(w)
    root = like((strength * len(w) / count) ** 0.5, error)
    rows = xp.zeros_like(H[:count])
    rows[order, places] = root
    pull = -root * w[places]
    join = xp.concatenate
    return join([H, rows]), join([error, pull]), join([noise, xp.ones_like(pull)])


def as_one_row(rows: Screened) -> Screened:
    """The scalar-error form: the root of the summed squares, measured against 0."""
    errors, H = as_tensor(rows.innovation).flatten(), rows.jacobian
    root = torch.linalg.vector_norm(errors).view(1, 1)
    direction = errors / root.clamp_min(torch.finfo(root.dtype).tiny)
    row, start = root.new_zeros(()), 0
    for piece in H.pieces() if isinstance(H, Implicit) else [as_tensor(H)]:
        row = row + direction[:, start : start + len(piece)] @ piece
        start += len(piece)
    weight = (as_tensor(rows.scale) > 0).any().to(root.dtype).view(1, 1)
    return Screened(root, torch.zeros_like(root), weight, weight, root, row)
