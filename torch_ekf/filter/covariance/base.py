"""What the filter needs from a form of P."""

import copy
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._commit import Writes, write_where
from ..._tensors import moved
from . import symmetric
from .gain import Correction, condition

if TYPE_CHECKING:
    from typing_extensions import Self


class Covariance(ABC):
    """An n x n covariance. Only its writes, `start`, `repair` and `load` change it, in place."""

    size: int
    stored: tuple[str, ...]  # the attributes that a checkpoint holds
    can_degrade = True  # whether rounding can make P indefinite

    @property
    def reference(self) -> Tensor:
        """A tensor with the dtype and device of P."""
        return getattr(self, self.stored[0])

    @property
    def largest_block(self) -> int:
        return self.size

    def gains_from_compression(self) -> bool:
        """Whether rows may be replaced by fewer that carry the same information."""
        return True

    @abstractmethod
    def start(self, p0: Tensor, fresh: Tensor) -> None:
        """If P is `fresh`, which is to say that no step has changed it, replace its diagonal."""

    @abstractmethod
    def multiply(self, H: Tensor) -> Tensor:
        """H P."""

    def variances(self, H: Tensor, HP: Tensor) -> Tensor:
        """The diagonal of H P Hᵀ."""
        return (H * HP).sum(1)

    def condition(
        self, H: Tensor, error: Tensor, noise: Tensor, HP: Tensor | None = None
    ) -> Correction:
        return condition(H, self.multiply(H) if HP is None else HP, error, noise)

    @abstractmethod
    def writes(
        self, correction: Correction, q: Tensor | None, fade: Tensor | None, taken: Tensor
    ) -> Writes:
        """The writes for P = D (P - VᵀV) D + Q, where D = diag(fade) and q is a scalar or (n,).

        Unless the step is `taken`, they change nothing: q is then 0 and fade 1, but V may be NaN.
        """

    def adoption(self, twin: "Self", taken: Tensor) -> Writes:
        """The writes that make P equal to a changed `clone` of it, if the step is `taken`."""
        return [
            write_where(taken, getattr(self, name), getattr(twin, name)) for name in self.stored
        ]

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    def diagonal_after(self, correction: Correction) -> Tensor:
        if correction.shrink is not None:
            return self.diagonal() - correction.shrink
        assert correction.V is not None
        return self.diagonal() - correction.V.square().sum(0)

    @abstractmethod
    def dense(self) -> Tensor:
        """A copy of P as a matrix."""

    @abstractmethod
    def row_squares(self) -> Tensor:
        """The squared norm of each row of P."""

    @abstractmethod
    def inherit(self, old: "Self", source: Tensor) -> None:
        """Take over what `old` knows. `source` is each weight's old index, or -1 if it is new."""

    @abstractmethod
    def is_definite(self) -> bool:
        """Whether P is finite and positive semi-definite to rounding. Cubic in the block size."""

    def repair(self) -> None:  # noqa: B027
        """Make P positive definite again, if it `can_degrade`."""

    def top_eigenpair(self) -> tuple[float, Tensor]:
        values, vectors = symmetric.eigh(self.dense())
        return float(values[-1]), vectors[:, -1]

    def move(self, device: torch.device, dtype: torch.dtype) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, moved(value, device, dtype))

    def clone(self) -> "Self":
        twin = copy.copy(self)
        for name in self.stored:
            setattr(twin, name, getattr(self, name).clone())
        return twin

    def save(self) -> dict[str, Tensor]:
        return {name: getattr(self, name).clone() for name in self.stored}

    def saved_shapes(self) -> dict[str, tuple[int | None, ...]]:
        """The shapes that `load` accepts; None is any length."""
        return {name: tuple(getattr(self, name).shape) for name in self.stored}

    def load(self, saved: dict[str, Tensor]) -> None:
        for name in self.stored:
            getattr(self, name).copy_(saved[name])
