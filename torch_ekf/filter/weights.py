"""What the filter needs from the weights."""

from typing import Protocol

from torch import Tensor

from .._commit import Writes


class Weights(Protocol):
    """The trained parameters, as one vector with the dtype and device of P."""

    p0: Tensor
    q_scale: Tensor | None  # multiplies Q
    shapes: list[tuple[int, ...]]
    epsilon: float  # of the narrowest dtype among them
    narrow: bool  # whether some are float16

    def read(self) -> Tensor: ...

    def writes(self, delta: Tensor) -> Writes: ...
