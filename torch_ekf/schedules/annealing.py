"""The curve that `AnnealedR` and `AnnealedQ` share."""

from torch import Tensor

from .. import _checks
from ..filter.view import Step


class Annealing:
    def __init__(self, start: float, end: float, steps: int, mode: str, zero: bool) -> None:
        _checks.choice("mode", mode, ("geometric", "linear"))
        self.start = _checks.number("start", start, zero=zero)
        self.end = _checks.number("end", end, zero=zero)
        self.steps, self.mode = _checks.integer("steps", steps), mode
        if mode == "geometric" and 0 in (self.start, self.end):
            raise ValueError('Geometric annealing cannot start or end at 0. Use mode="linear".')

    def __call__(self, step: Step) -> Tensor:
        done = (step._index / self.steps).clamp_max_(1)
        if self.mode == "linear":
            return (1 - done) * self.start + done * self.end
        return self.start ** (1 - done) * self.end**done
