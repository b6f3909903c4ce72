"""The base classes of schedules."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._tensors import like
from ..filter.view import Step
from . import serialize


class Schedule:
    # A built-in law never waits for the device, and writes its memory through `step._remember`.
    _built_in = False

    def __init_subclass__(cls) -> None:
        cls._built_in = cls.__module__ in (
            f"{__package__}.{name}" for name in ("r", "q", "defaults")
        )

    def __call__(self, step: Step) -> float | Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, step).")

    def state_dict(self) -> dict[str, Any]:
        """The attributes that are numbers, strings, tensors, arrays, schedules or lists of them."""
        return serialize.save_attributes(self)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""
        serialize.load_attributes(self, state)

    def _evaluate(self, step: Step) -> float | Tensor:
        if self._built_in:
            return self(step)
        if step._is_idle():
            return 1.0
        value = self(step)
        if not isinstance(value, Tensor):
            if isinstance(value, (float, Real)):
                self._check_values(float(value), float(value))
                return float(value)
            if not hasattr(value, "__array__"):
                raise TypeError(
                    f"{type(self).__name__} must return a number or a tensor, got {value!r}."
                )
            value = torch.as_tensor(value)
        value = like(
            value.detach() if value.requires_grad else value, step._state.covariance.reference
        )
        self._check_shape(tuple(value.shape), step)
        self._check_values(*step._extremes(value))
        return value

    def _check_shape(self, shape: tuple[int, ...], step: Step) -> None:
        raise NotImplementedError

    def _check_values(self, least: float, most: float) -> None:
        raise NotImplementedError

    def _family(self) -> list["Schedule"]:
        """This schedule and those it wraps."""
        family = [self]
        for value in self.__dict__.values():
            if isinstance(value, Schedule):
                family += value._family()
        return family

    def __repr__(self) -> str:
        shown = (f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


class RSchedule(Schedule):
    """Gives the variance of the measurement noise. Subclass it and write `__call__`.

    `__call__(step)` gets a [`Step`][torch_ekf.Step] and returns a positive number, or a tensor
    that broadcasts to `(samples, outputs)`. Attributes are checkpointed. Assign them rather than
    changing them in place, and a step that fails leaves them as they were.

    Examples:
        >>> class HalvingR(ekf.RSchedule):
        ...     def __call__(self, step):
        ...         return 0.01 + 0.5 ** (step.index / 100)
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), r=HalvingR())
        >>> loss = opt.update(torch.randn(1, 2), torch.randn(1, 1))
        >>> opt.stats.r
        1.01
    """

    def _check_shape(self, shape: tuple[int, ...], step: Step) -> None:
        wanted = step._shape
        if shape == wanted[1:]:
            return
        if len(shape) > 2 or any(
            a not in (1, b) for a, b in zip(shape[::-1], wanted[::-1], strict=False)
        ):
            raise ValueError(
                f"{type(self).__name__} returned shape {shape}. R must be a number, or "
                f"broadcast to (samples, outputs), which is {wanted}."
            )

    def _check_values(self, least: float, most: float) -> None:
        if not 0 < least <= most < math.inf:
            raise ValueError(
                f"{type(self).__name__} returned {least if most < math.inf else most}. R must be "
                "positive and finite: give it a floor."
            )


class QSchedule(Schedule):
    """Gives the variance added to each weight after a step. Subclass it and write `__call__`.

    `__call__(step)` gets a [`Step`][torch_ekf.Step] and returns a number of at least 0, or a
    tensor with one entry per weight. Attributes are kept as those of an `RSchedule` are.

    Examples:
        >>> class FollowTheStepQ(ekf.QSchedule):
        ...     def __call__(self, step):
        ...         return 0.01 * step.delta.square()
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), q=FollowTheStepQ())
        >>> loss = opt.update(torch.randn(1, 2), torch.randn(1, 1))
        >>> opt.stats.q > 0
        True
    """

    def _check_shape(self, shape: tuple[int, ...], step: Step) -> None:
        size = step._state.covariance.size
        if shape not in ((), (1,), (size,)):
            raise ValueError(
                f"{type(self).__name__} returned shape {shape}. Q must be a number, or have one "
                f"entry for each of the {size} weights."
            )

    def _check_values(self, least: float, most: float) -> None:
        if not 0 <= least <= most < math.inf:
            raise ValueError(
                f"{type(self).__name__} returned {least if most < math.inf else most}. Q must be "
                "finite and at least 0: clamp it."
            )
