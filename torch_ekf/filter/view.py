"""What a schedule can see of the step in progress."""

from functools import cached_property

from torch import Tensor

from .._tensors import has_values, like, readable
from . import moments
from .covariance.gain import Correction
from .rows import Implicit, Screened, Verdict
from .state import INDEX, State


class Step:
    """The argument of a schedule. Anything that costs time is computed only when it is read.

    A schedule of your own sees tensors with the dtype and device of P, on every backend. Rows
    that are masked or not finite have an error and a weight of 0.

    Attributes:
        error: Target minus prediction, `(samples, outputs)`.
        weight: The row weights, `(samples, outputs)`.
    """

    _correction: Correction | None = None
    _HP: Tensor | None = None
    _unweighted = False
    _lone = False  # whether it has one plain row, and so is taken as it is or masked whole
    _level: float | Tensor | None = None  # R before a wrapper raised it for this step's outliers

    def __init__(self, state: State, rows: Screened, verdict: Verdict, one_layer: bool) -> None:
        self._one_layer = one_layer  # whether the model is linear in its weights, by its shapes
        self._state, self._rows, self._verdict = state, rows, verdict
        self.error, self.weight, self._target = rows.error, rows.weight, rows.target
        self._unweighted = rows.scale is rows.weight
        self._lone = verdict.bad is None and rows.error.numel() == 1
        self._remembered: list[tuple[Tensor, Tensor]] = []

    @property
    def index(self) -> int:
        """The number of steps taken before this one. On a GPU, reading it waits."""
        turn = self._state.ledger[INDEX]
        return int(turn) if has_values(turn) else 0

    @property
    def progress(self) -> float | None:
        """The share of the planned steps that is done, from 0 to 1. On a GPU, reading it waits.

        It is `None` unless `fit` or `set_horizon` has given a number of steps.
        """
        done = self._progress
        return None if done is None else float(done) if has_values(done) else 0.0

    @property
    def samples(self) -> float | Tensor:
        """The number of valid rows for each output."""
        return float(self._samples) if readable(self._samples) else self._samples

    @property
    def running_error(self) -> Tensor:
        """The mean squared error of about the last 500 samples, `(outputs,)`."""
        return self._moments.power

    @property
    def relative_error(self) -> Tensor:
        """`running_error` over the variance of the targets: a scalar of at most 1."""
        return moments.relative_error(self._moments)

    @property
    def hph(self) -> Tensor:
        r"""The diagonal of $H P H^\top$, `(samples, outputs)`, row weights included."""
        H, P = self._rows.jacobian, self._state.covariance
        if isinstance(H, Implicit):
            variances = H.variances(P)
        else:
            self._HP = P.multiply(H) if self._HP is None else self._HP
            variances = P.variances(H, self._HP)
        return variances.view_as(self.error)

    @property
    def delta(self) -> Tensor:
        """The change of the weights, `(weights,)`. For Q schedules."""
        return self._measured("delta").delta

    @property
    def variance(self) -> Tensor:
        """The diagonal of P after the measurement, `(weights,)`. For Q schedules."""
        return self._state.covariance.diagonal_after(self._measured("variance"))

    def _measured(self, name: str) -> Correction:
        if self._correction is None:
            raise too_early(name)
        return self._correction

    # The built-in schedules read the following instead, which never wait for the device.

    @cached_property
    def _index(self) -> Tensor:
        return self._state.ledger[INDEX].to(self.error.dtype)

    @cached_property
    def _progress(self) -> Tensor | None:
        return self._state.progress()

    @cached_property
    def _samples(self) -> Tensor:
        outputs = self.error.shape[1]
        count = self._verdict.good.sum(dtype=self.error.dtype)
        return count if outputs == 1 else count / outputs

    @property
    def _count(self) -> float | Tensor:
        """`_samples`, for what is masked if there are none: a number needs no operators."""
        return 1.0 if self._lone else self._samples

    @cached_property
    def _moments(self) -> moments.Moments:
        memory = self._state.memory
        assert memory is not None
        rows = self.error, self._target, None if self._lone else self.weight
        return moments.track(memory, *rows, moments.DECAY, self._unweighted)

    @cached_property
    def _level_by_output(self) -> Tensor:
        """The R that the base schedule gave, (outputs,)."""
        assert self._level is not None
        level = like(self._level, self.error)
        return (level.mean(0) if level.ndim == 2 else level).expand(self.error.shape[1])

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self.error.shape)

    def _extremes(self, values: Tensor) -> tuple[float, float]:
        """The least and the largest, or ones where finding them would wait for the device."""
        least, most = map(float, values.aminmax()) if readable(values) else (1.0, 1.0)
        return least, most

    def _is_idle(self) -> bool:
        """Whether it is known, without waiting, that the schedule's answer will go unused."""
        good, used, _ = self._verdict
        wanted = good if self._correction is None else used & self._correction.sound
        return readable(wanted) and not wanted.any()

    def _remember(self, memory: Tensor, value: Tensor) -> None:
        """Have `value` written to a schedule's `memory` if, and when, the step is taken."""
        self._remembered.append((memory, value))

    def _take_remembered(self) -> list[tuple[Tensor, Tensor]]:
        pairs, self._remembered = self._remembered, []
        return pairs

    def _clip(self, bound: float | Tensor) -> None:
        """Hide outliers from the schedules that come after, and from the running moments."""
        clipped = self.error.clamp(-bound, bound)  # type: ignore[arg-type]
        self.error, self._target = clipped, self._target + (clipped - self.error)

    def _note_level(self, r: float | Tensor) -> None:
        if self._level is None:
            self._level = r


def too_early(name: str) -> RuntimeError:
    return RuntimeError(f"step.{name} depends on R, so only a Q schedule can read it.")
