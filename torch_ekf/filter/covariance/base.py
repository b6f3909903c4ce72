"""What the filter needs from a form of P."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._commit import Writes
from ..._tensors import Array, as_tensor
from .gain import Correction, condition


class Covariance(ABC):
    """An n x n covariance. Only `start`, `writes`, `repair` and `load` change it."""

    size: int
    stored: tuple[str, ...]  # the attributes that a checkpoint holds
    can_degrade = True  # whether rounding can make P indefinite
    _views: tuple[list[int], list[np.ndarray]] = [], []

    @property
    def reference(self) -> Tensor:
        """A tensor with the dtype and device of P."""
        return getattr(self, self.stored[0])

    def views(self) -> list[np.ndarray]:
        """The stored tensors as NumPy arrays. Making one takes as long as a small kernel runs."""
        addresses = [self.__dict__[name].data_ptr() for name in self.stored]
        if addresses != self._views[0]:
            self._views = addresses, [getattr(self, name).numpy() for name in self.stored]
        return self._views[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_views"}

    @property
    def largest_block(self) -> int:
        return self.size

    def suits_kernels(self, rows: int) -> bool:
        """Whether `multiply`, `condition` and `writes` should be given NumPy arrays."""
        return False

    def gains_from_compression(self) -> bool:
        """Whether rows may be replaced by fewer that carry the same information."""
        return True

    @abstractmethod
    def start(self, p0: Tensor) -> None:
        """Replace the diagonal of a P that no step has changed yet."""

    @abstractmethod
    def multiply(self, H: Array) -> Array:
        """H P."""

    def variances(self, H: Array, HP: Array) -> Array:
        """The diagonal of H P Hᵀ."""
        return (H * HP).sum(1)

    def condition(self, H: Array, error: Array, noise: Array, HP: Array = None) -> Correction:
        return condition(H, self.multiply(H) if HP is None else HP, error, noise)

    @abstractmethod
    def writes(self, correction: Correction, q: Array, fade: Tensor | None) -> Writes:
        """The writes for P = D (P - VᵀV) D + Q, where D = diag(fade) and q is a number or (n,)."""

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    def diagonal_after(self, correction: Correction) -> Tensor:
        if correction.shrink is not None:
            return self.diagonal() - correction.shrink
        return self.diagonal() - as_tensor(correction.V).square().sum(0)

    @abstractmethod
    def dense(self) -> Tensor:
        """A copy of P as a matrix."""

    @abstractmethod
    def row_squares(self) -> Tensor:
        """The squared norm of each row of P."""

    @abstractmethod
    def inherit(self, old: Any, source: Tensor) -> None:
        """Take over what `old` knows. `source` is each weight's old index, or -1 if it is new."""

    @abstractmethod
    def is_definite(self) -> bool:
        """Whether P is finite and positive semi-definite to rounding. Cubic in the block size."""

    def repair(self) -> None:  # noqa: B027
        """Make P positive definite again, if it `can_degrade`."""

    def top_eigenpair(self) -> tuple[float, Tensor]:
        values, vectors = torch.linalg.eigh(self.dense())
        return float(values[-1]), vectors[:, -1]

    def move(self, device: torch.device, dtype: torch.dtype) -> None:
        self._views = [], []
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.to(device, dtype if value.is_floating_point() else None))

    def clone(self) -> "Covariance":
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
