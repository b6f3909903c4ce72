"""The schedules that an optimizer uses when it is given none. `docs/maths.md` has the equations."""

import math
from functools import partial

import torch
from torch import Tensor

from .. import _checks
from .._tensors import constant, like, reduced, times
from ..filter import moments
from ..filter.rows import along
from ..filter.view import Step
from .base import QSchedule, RSchedule
from .q import ErrorScaledQ

TINY = 1e-30
BY_OUTPUT = 4  # where the part of `DriftQ`'s memory starts that is kept for each output
SEARCH = ErrorScaledQ()


class RecentErrorR(RSchedule):
    """`InnovationR` with a memory that starts short, so the first misfit is not taken for noise."""

    def __init__(self, floor: float = 1e-10) -> None:
        self.floor = _checks.number("floor", floor)

    def __call__(self, step: Step) -> Tensor:
        return step._moments.recent.clamp_min(self.floor)


class LabelR(RSchedule):
    """For the classification costs: 1, but less early in a run whose labels prove clean.

    That makes a short run confident. In a long one it would only help to learn the rows by heart.
    A sample that would move its logits by more than about `REACH` gets the R that stops it there.
    """

    CLEAN, LEAST, EARLY, REACH = 0.2, 0.03, 5000, 4.0

    def __init__(self) -> None:
        self._memory: Tensor | None = None  # the moments of the root below, as one output

    def __call__(self, step: Step) -> Tensor:
        squares, memory = step.error.square(), self._recall(step.error)
        odds = squares.sum(1, keepdim=True)  # against the label: (1 - p) / p
        root = (odds / (1 + odds)).sqrt()
        tracked = moments.track(
            memory, root, root, step.weight.mean(1, keepdim=True), moments.DECAY
        )
        step._remember(memory, torch.stack(tracked))
        level = (tracked.recent / self.CLEAN).square().maximum(tracked.seen / self.EARLY)
        level = level.clamp(self.LEAST, 1)
        step._note_level(level)
        return level.maximum((squares * step.hph).sum(1, keepdim=True) / self.REACH)

    def _recall(self, error: Tensor) -> Tensor:
        self._memory = moments.per_output(self._memory, moments.ROWS, error[:, :1])
        return self._memory


class _TrendQ(QSchedule):
    """Asks of each batch whether the recent steps, taken further, would have predicted it better.

    If Q is right the answer is pure chance. The logarithm of Q adds up the answers.
    """

    MEMORY: int  # of the trend, in steps of one sample
    DOUBT: float  # the mean evidence at which Q stays as it is

    def __init__(self) -> None:
        self._trend: Tensor | None = None  # (weights,): the faded sum of the steps
        self._memory: Tensor | None = None

    def _recall(self, weights: Tensor, outputs: int, one_layer: bool) -> tuple[Tensor, Tensor]:
        """The trend and the memory, made to fit a vector of `weights`."""
        trend, memory, start = self._trend, self._memory, self._start(outputs, one_layer)
        if trend is None or len(trend) != len(weights):
            trend = torch.zeros_like(weights)
        if memory is None:
            memory = torch.stack([weights.new_full((), value) for value in start])
        elif len(memory) != len(start):  # a new width pools what is kept by output
            memory = torch.cat([memory[:BY_OUTPUT], memory[BY_OUTPUT:].mean().expand(outputs)])
        self._trend, self._memory = like(trend, weights), like(memory, weights)
        return self._trend, self._memory

    def _start(self, outputs: int, one_layer: bool) -> list[float]:
        raise NotImplementedError

    def _evidence(
        self, step: Step, trend: Tensor, root: float | Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The errors along the trend, in deviations a sample, (1,); and the squared rows of H.

        `root` is that of the number of samples.
        """
        step._remember(trend, step.delta + math.exp(-1 / self.MEMORY) ** root * trend)
        scale = step._rows.scale
        foreseen, squares = (x.view_as(scale) for x in along(step._rows.jacobian, trend))
        foreseen = foreseen if step._unweighted else foreseen * scale
        pull = (foreseen / variance).flatten()
        least = constant(pull, torch.finfo(pull.dtype).tiny)  # while there is no trend
        chance = times(least.addmv(pull[None], foreseen.flatten()).sqrt_(), root)
        return (pull @ step.error.flatten() / chance).clamp_(-10, 10), squares


class DriftQ(_TrendQ):
    """For the squared cost: finds out from the stream how fast it drifts.

    Q is a share of the variance that would double the error, so it suits any units. A planned run
    through hidden layers searches as `ErrorScaledQ` does instead.
    """

    MEMORY, RATE, DOUBT = 40, 0.025, 0.015
    LEAST, KNEE, START, MOST = map(math.log, (1e-7, 1e-4, 5e-4, 1))  # logarithms of shares
    CEILING = 0.1  # the default p0: more would throw hidden units into saturation for good

    def _start(self, outputs: int, one_layer: bool) -> list[float]:
        """The logarithm of the share that suits steady drift; an alarm, which stays near 0 until
        something changes; the size of the last evidence, since one surprise may be an outlier;
        the samples seen; and each output's sum of the squared rows of H.
        """
        return [self.LEAST if one_layer else self.START, 0.0, 0.0, 0.0, *[0.0] * outputs]

    def __call__(self, step: Step) -> Tensor:
        if step._progress is not None and not step._one_layer:
            return SEARCH(step)
        trend, memory = self._recall(step.delta, step.error.shape[1], step._one_layer)
        level, root = step._level_by_output, step._count**0.5
        assert step._state.memory is not None
        recent = step._state.memory[moments.RECENT].add(level, alpha=1e-9)
        z, squares = self._evidence(step, trend, root, recent)
        after = self._advanced(memory, z, root, step._count, squares)
        step._remember(memory, after)

        surge = z.clamp(constant(z, 0), memory[2])
        log = surge.addmv(constant(z, 1, 1)[None], after[:2], beta=2.5)[0]  # and the alarm
        information = reduced(Tensor.mean, after[BY_OUTPUT:] / level)
        unit = after[3] / torch.threshold(information, TINY, math.inf)
        q = times(log.clamp_max_(self.MOST).exp_() * unit, _samples_left(step))
        return q if step._one_layer else q.clamp_max_(self.CEILING)

    def _advanced(
        self,
        memory: Tensor,
        z: Tensor,
        root: float | Tensor,
        count: float | Tensor,
        squares: Tensor,
    ) -> Tensor:
        """The next memory, made as one vector to save operators."""
        fixed, outputs, knee = partial(constant, z), squares.shape[1], math.exp(-self.KNEE / 2)
        # The logarithm and the alarm each gain a rate times (z - doubt). Below the knee the first
        # rate is boosted by exp((KNEE - log) / 2), since a small Q costs little to try.
        boost = fixed(math.exp(-0.5), 1).pow(memory[0]).clamp_min_(knee)
        rates = self.RATE / knee, 0.4 / knee
        push = fixed(-self.DOUBT * rates[0], -0.5 * rates[1]).addcmul(fixed(*rates), z).mul_(boost)
        samples = fixed(count) if isinstance(count, float) else count[None]
        by_output = squares[0] if len(squares) == 1 else squares.sum(0)
        news = torch.cat([times(push, root), z.abs(), samples, by_output])
        return news.addcmul_(fixed(1, 1, 0, 1, *[1] * outputs), memory).clamp_(
            fixed(self.LEAST, 0, 0, 0, *[0] * outputs),
            fixed(self.MOST, 10, 10, math.inf, *[math.inf] * outputs),
        )


class LabelDriftQ(_TrendQ):
    """For the classification costs: next to none, until the labels show a lasting trend.

    Passing over the same rows again is a weak trend, which `DOUBT` keeps from being followed.
    """

    MEMORY, RATE, DOUBT = 25, 0.05, 0.12
    LEAST, MOST = map(math.log, (1e-8, 1e-3))

    def _start(self, outputs: int, one_layer: bool) -> list[float]:
        """The logarithm of Q for each sample."""
        return [self.LEAST]

    def __call__(self, step: Step) -> Tensor:
        trend, memory = self._recall(step.delta, step.error.shape[1], step._one_layer)
        root = step._count**0.5
        z = self._evidence(step, trend, root, step._level_by_output)[0]
        log = memory.add(times(z - self.DOUBT, root), alpha=self.RATE)
        step._remember(memory, log.clamp_(self.LEAST, self.MOST))
        return times(log[0].exp(), _samples_left(step))


def _samples_left(step: Step) -> float | Tensor:
    """The step's samples, times the share of a planned run that is still to come."""
    return step._count if step._progress is None else times(1 - step._progress, step._count)
