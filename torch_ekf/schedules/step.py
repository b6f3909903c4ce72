"""What a schedule can see of the step in progress."""

from typing import Any

from .._tensors import Array, as_tensor, like
from ..filter.covariance.base import Covariance
from ..filter.covariance.gain import Correction
from ..filter.rows import Implicit, Screened
from . import moments


class Step:
    """The argument of a schedule. Anything that costs time is computed only when it is read.

    A schedule of your own sees tensors with the dtype and device of P, on every backend. Rows
    that are masked or not finite have an error and a weight of 0.

    Attributes:
        index: The number of steps taken before this one.
        progress: The share of the planned steps that is done, from 0 to 1. It is `None` unless
            `fit` or `set_horizon` has given a number of steps.
        samples: The number of valid rows for each output.
        error: Target minus prediction, `(samples, outputs)`.
        weight: The row weights, `(samples, outputs)`.
    """

    def __init__(
        self,
        index: int,
        progress: float | None,
        samples: Any,
        rows: Screened,
        covariance: Covariance,
        memory: Array,
        one_layer: bool = False,
    ) -> None:
        self.index, self.progress, self.samples = index, progress, samples
        self.error, self.weight = rows.error, rows.weight
        self._rows, self._target, self._covariance = rows, rows.target, covariance
        self._memory, self._tracked = memory, None  # type: Array, tuple[Array, Any] | None
        self._one_layer = one_layer
        self._HP: Array = None
        self._correction: Correction | None = None
        self._level: Array = None  # R before a wrapper raised it for this step's outliers

    @property
    def running_error(self) -> Array:
        """The mean squared error of about the last 500 samples, `(outputs,)`."""
        return self._moments()[0][moments.POWER]

    @property
    def relative_error(self) -> Array:
        """`running_error` over the variance of the targets: a scalar of at most 1."""
        return self._moments()[1]

    @property
    def hph(self) -> Array:
        r"""The diagonal of $H P H^\top$, `(samples, outputs)`, row weights included."""
        H, P = self._rows.jacobian, self._covariance
        if isinstance(H, Implicit):
            variances = H.variances(P)
        else:
            self._HP = P.multiply(H) if self._HP is None else self._HP
            variances = P.variances(H, self._HP)
        return variances.reshape(self.error.shape)

    @property
    def delta(self) -> Array:
        """The change of the weights, `(weights,)`. For Q schedules."""
        return self._measured("delta").delta

    @property
    def variance(self) -> Array:
        """The diagonal of P after the measurement, `(weights,)`. For Q schedules."""
        return like(self._covariance.diagonal_after(self._measured("variance")), self.error)

    def _measured(self, name: str) -> Correction:
        if self._correction is None:
            raise RuntimeError(f"step.{name} depends on R, so only a Q schedule can read it.")
        return self._correction

    def _moments(self) -> tuple[Array, Any]:
        if self._tracked is None:
            self._tracked = moments.track(
                self._memory, self.error, self._target, self.weight, moments.DECAY
            )
        return self._tracked

    def _clip(self, bound: Array) -> None:
        """Hide outliers from the schedules that come after, and from the running moments."""
        bound = like(bound, self.error)
        clipped = self.error.clip(-bound, bound)
        self.error, self._target = clipped, self._target + (clipped - self.error)

    def _note_level(self, r: Array) -> None:
        if self._level is None:
            self._level = r


class TensorView:
    """A `Step` of NumPy arrays, seen as tensors."""

    def __init__(self, step: Step) -> None:
        self._step = step

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._step, name)
        if name == "relative_error":
            value = like(value, self._step.error)
        return as_tensor(value)
