"""The schedules that an optimizer uses when it is given none. `docs/maths.md` has the equations."""

import math

from .. import _checks
from .._tensors import Array, at_least, like, namespace
from ..filter.rows import along
from . import moments
from .base import QSchedule, RSchedule
from .q import ErrorScaledQ
from .step import Step

_TINY = 1e-30
_SEARCH = ErrorScaledQ()


class RecentErrorR(RSchedule):
    """`InnovationR` with a memory that starts short, so the first misfit is not taken for noise."""

    def __init__(self, floor: float = 1e-10) -> None:
        self.floor = _checks.number("floor", floor)

    def __call__(self, step: Step) -> Array:
        return at_least(step._moments()[0][moments.RECENT], self.floor)


class LabelR(RSchedule):
    """For the classification costs: 1, but less early in a run whose labels prove clean.

    That makes a short run confident. In a long one it would only help to learn the rows by heart.
    A sample that would move its logits by more than about `REACH` gets the R that stops it there.
    """

    CLEAN, LEAST, EARLY, REACH = 0.2, 0.03, 5000, 4.0

    def __init__(self) -> None:
        self._memory: Array = None

    def __call__(self, step: Step) -> Array:
        squares = step.error**2
        odds = squares.sum(1)[:, None]  # against the label: (1 - p) / p
        root = (odds / (1 + odds)) ** 0.5
        weight = step.weight.mean(1)[:, None]
        self._memory = moments.track(self._memory, root, root, weight, moments.DECAY)[0]
        miss, seen, xp = self._memory[moments.RECENT], self._memory[moments.SEEN], namespace(odds)
        level = xp.maximum((miss / self.CLEAN) ** 2, seen / self.EARLY).clip(self.LEAST, 1)
        step._note_level(level)
        return xp.maximum(level, (squares * step.hph).sum(1)[:, None] / self.REACH)


class _TrendQ(QSchedule):
    """Asks of each batch whether the recent steps, taken further, would have predicted it better.

    If Q is right the answer is pure chance. The logarithm of Q adds up the answers.
    """

    MEMORY: int  # of the trend, in steps of one sample
    DOUBT: float  # the mean evidence at which Q stays as it is

    def __init__(self) -> None:
        self._trend: Array = None  # (weights,): the faded sum of the steps

    def _evidence(self, step: Step, variance: Array) -> tuple[Array, Array]:
        """The errors along the trend, in deviations a sample, and the squared rows of H."""
        delta, scale = step.delta, step._rows.scale
        fresh = self._trend is None or len(self._trend) != len(delta)
        trend = delta * 0 if fresh else like(self._trend, delta)
        self._trend = math.e ** (-(step.samples**0.5) / self.MEMORY) * trend + delta
        foreseen, squares = (x.reshape(scale.shape) for x in along(step._rows.jacobian, trend))
        foreseen = foreseen * scale
        pull = foreseen / variance
        chance = (step.samples * (pull * foreseen).sum()) ** 0.5
        return ((pull * step.error).sum() / (chance + _TINY)).clip(-10, 10).reshape(1), squares


class DriftQ(_TrendQ):
    """For the squared cost: finds out from the stream how fast it drifts.

    Q is a share of the variance that would double the error, so it suits any units. A planned run
    through hidden layers searches as `ErrorScaledQ` does instead.
    """

    MEMORY, RATE, DOUBT = 40, 0.025, 0.015
    LEAST, KNEE, START, MOST = map(math.log, (1e-7, 1e-4, 5e-4, 1))  # logarithms of shares
    CEILING = 0.1  # the default p0: more would throw hidden units into saturation for good

    def __init__(self) -> None:
        super().__init__()
        self._log: Array = None  # of the share that suits steady drift
        self._alarm: Array = 0.0  # a cumulative sum that stays near 0 until something changes
        self._surprise: Array = 0.0  # the last evidence's size: one surprise may be an outlier
        self._squares: Array = None  # (1, outputs): the sum of the squared rows of H
        self._samples: Array = 0.0

    def __call__(self, step: Step) -> Array:
        if step.progress is not None and not step._one_layer:
            return _SEARCH(step)
        before = moments.per_output(step._memory, moments.ROWS, step.error)[moments.RECENT]
        z, squares = self._evidence(step, before + 1e-9 * step._level)
        xp, root = namespace(z), step.samples**0.5
        start = self.LEAST if step._one_layer else self.START
        log = like(start if self._log is None else self._log, z)
        rate = self.RATE * xp.exp((self.KNEE - log) / 2).clip(1)  # a small Q costs little to try
        self._log = (log + rate * root * (z - self.DOUBT)).clip(self.LEAST, self.MOST)
        self._alarm = (like(self._alarm, z) + 0.4 * root * (z - 0.5)).clip(0, 10)
        surge, self._surprise = xp.minimum(z.clip(0), like(self._surprise, z)), abs(z)
        share = xp.exp((self._log + self._alarm + 2.5 * surge).clip(None, self.MOST))

        self._squares = moments.per_output(self._squares, 1, squares) + squares.sum(0)
        self._samples = self._samples + step.samples
        information = (self._squares / step._level).mean()
        unit = self._samples * (information > _TINY) / (information + _TINY)
        q = share * unit * (step.samples * _left(step))
        return q.clip(None, math.inf if step._one_layer else self.CEILING)[0]


class LabelDriftQ(_TrendQ):
    """For the classification costs: next to none, until the labels show a lasting trend.

    Passing over the same rows again is a weak trend, which `DOUBT` keeps from being followed.
    """

    MEMORY, RATE, DOUBT = 25, 0.05, 0.12
    LEAST, MOST = map(math.log, (1e-8, 1e-3))

    def __init__(self) -> None:
        super().__init__()
        self._log: Array = self.LEAST

    def __call__(self, step: Step) -> Array:
        z = self._evidence(step, step._level)[0]
        log = like(self._log, z) + self.RATE * step.samples**0.5 * (z - self.DOUBT)
        self._log = log.clip(self.LEAST, self.MOST)
        return namespace(z).exp(self._log)[0] * (step.samples * _left(step))


def _left(step: Step) -> float:
    return 1 - (step.progress or 0)
