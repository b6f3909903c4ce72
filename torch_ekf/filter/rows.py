"""Measurement rows, and what happens to them before they meet P."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

# The largest squares allowed, by bytes per number: products of two must still be finite.
HUGE = {4: 1e19, 8: 1e154}


class Multiplies(Protocol):
    """A covariance."""

    def multiply(self, H: Tensor) -> Tensor: ...

    def variances(self, H: Tensor, HP: Tensor) -> Tensor: ...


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

    def variances(self, P: Multiplies) -> Tensor:
        """The diagonal of H P Hᵀ."""
        return torch.cat([P.variances(part, P.multiply(part)) for part in self.pieces()])


Jacobian = Tensor | Implicit


class Rows(NamedTuple):
    """One row per element of the prediction, a sample's outputs side by side."""

    error: Tensor  # (samples, outputs): target - prediction
    jacobian: Jacobian  # (samples * outputs, weights)
    target: Tensor  # (samples, outputs)
    weight: Tensor | None  # (samples, outputs)


class Screened(NamedTuple):
    """Rows that are safe to use. All but `jacobian` are (samples, outputs)."""

    error: Tensor  # 0 where the row is bad or masked, as are the next two
    target: Tensor
    weight: Tensor
    scale: Tensor  # the root of the weight, and 0 inside the dead zone too
    innovation: Tensor  # scale * error
    jacobian: Jacobian  # scale * H


class Verdict(NamedTuple):
    """What screening made of each row, as (samples, outputs) masks."""

    good: Tensor  # finite, and not masked
    used: Tensor  # good, and outside the dead zone
    bad: Tensor | None  # not finite, and not masked. None if that is every row that is not used


def pieces(jacobian: Jacobian) -> Iterator[Tensor]:
    return jacobian.pieces() if isinstance(jacobian, Implicit) else iter([jacobian])


def matrix(jacobian: Jacobian) -> Tensor:
    return torch.cat(list(jacobian.pieces())) if isinstance(jacobian, Implicit) else jacobian


def along(H: Jacobian, direction: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's product with `direction`, and with itself."""
    if isinstance(H, Implicit):
        return H.along(direction)
    return H @ direction, torch.bmm(H[:, None], H[:, :, None])[:, 0, 0]


def converted(rows: Rows, reference: Tensor) -> Rows:
    """The rows with the dtype and device of `reference`."""
    error, H, target, weight = rows
    return Rows(
        error.to(reference),
        H if isinstance(H, Implicit) else H.to(reference),
        target.to(reference),
        None if weight is None else weight.to(reference),
    )


def stack(batches: Sequence[Rows]) -> Rows:
    """Several batches as one. Batches of unequal width count as one output."""
    batches = [rows for rows in batches if len(rows.error)] or batches[:1]
    if len(batches) == 1:
        return batches[0]
    widths = {rows.error.shape[1] for rows in batches}
    width = widths.pop() if len(widths) == 1 else 1

    def join(parts: list[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1, width) for part in parts])

    return Rows(
        join([rows.error for rows in batches]),
        torch.cat([matrix(rows.jacobian) for rows in batches]),
        join([rows.target for rows in batches]),
        join([torch.ones_like(r.error) if r.weight is None else r.weight for r in batches]),
    )


def screen(rows: Rows, gate: float) -> tuple[Screened, Verdict]:
    """Zero the rows that are masked, not finite, or have an error whose square is below `gate`."""
    error, H, target, weight = rows
    norms = H.row_sizes() if isinstance(H, Implicit) else torch.linalg.vector_norm(H, dim=1)
    size, most = error.hypot(norms.view_as(error)), HUGE[error.itemsize] ** 0.5
    if weight is None:
        good = size < most
        bad, weight = ~good if gate else None, good.to(error.dtype)
        scale = weight
    else:
        good = (weight > 0) & (size * weight.clamp_min(1).sqrt() < most)
        bad, weight = ~good & (weight != 0), weight.masked_fill(~good, 0)
        scale = weight.sqrt()
    error, target = error.where(good, weight), target.where(good, weight)
    used = good & (error.square() >= gate) if gate else good
    scale = scale * used if gate else scale
    plain = rows.weight is None and not gate  # every scale is 0 or 1
    innovation = error if plain else scale * error
    if isinstance(H, Implicit):
        H = H.scaled(scale.flatten())
    else:
        H = (
            H.where(good.reshape(-1, 1), scale.reshape(-1, 1))
            if plain
            else scale_rows(H, scale.flatten())
        )
    return Screened(error, target, weight, scale, innovation, H), Verdict(good, used, bad)


def scale_rows(H: Tensor, scale: Tensor) -> Tensor:
    return (H * scale[:, None]).nan_to_num_(0, 0, 0)


def as_one_row(rows: Screened) -> Screened:
    """The scalar-error form: the root of the summed squares, measured against 0."""
    errors = rows.innovation.flatten()
    root = torch.linalg.vector_norm(errors).view(1, 1)
    direction = errors / root.clamp_min(torch.finfo(root.dtype).tiny)
    row, start = root.new_zeros(()), 0
    for piece in pieces(rows.jacobian):
        row = row + direction[:, start : start + len(piece)] @ piece
        start += len(piece)
    weight = (rows.scale > 0).any().to(root.dtype).view(1, 1)
    return Screened(root, torch.zeros_like(root), weight, weight, root, row)


class Measurement(NamedTuple):
    """What P is conditioned on: m rows with independent noise."""

    H: Jacobian  # (m, weights)
    error: Tensor  # (m,)
    noise: Tensor  # (m,)
    HP: Tensor | None = None  # if a schedule has needed it already


def with_prior(
    rows: Measurement, w: Tensor, turn: Tensor, count: int, strength: Tensor
) -> Measurement:
    """Add `count` rows that each measure one weight as 0: the next weights at each turn.

    On average that adds `strength` to every weight's precision each step, so unlike p0 it does
    not fade under Q.
    """
    count, every = min(count, len(w)), torch.arange(len(w), device=w.device)
    places = (every[:count] + turn * count) % len(w)
    H = (places[:, None] == every) * (strength * (len(w) / count)).sqrt()
    pull = -(H @ w)
    return Measurement(
        torch.cat([matrix(rows.H), H]),
        torch.cat([rows.error, pull]),
        torch.cat([rows.noise, torch.ones_like(pull)]),
    )


def shuffled(rows: Measurement, turn: Tensor) -> Measurement:
    """In an order hashed from `turn`, so that resuming, other ranks and a replay all agree."""
    prime, count = 2**31 - 1, len(rows.error)
    keys = (torch.arange(1, count + 1, device=turn.device) + turn * count) % prime
    for factor in (1_597_334_677, 950_706_376):
        keys = (keys * factor % prime).square() % prime
    order = keys.argsort(stable=True)
    return Measurement(*(part.index_select(0, order) for part in (matrix(rows.H), *rows[1:3])))  # type: ignore[union-attr]
