"""Schedules for the measurement noise."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._tensors import like
from ..filter import moments
from ..filter.view import Step
from .annealing import Annealing
from .base import RSchedule

ROBUST_BOUND = 3 * 1.4826  # three standard deviations, in medians of |e|


def as_r(r: "float | RSchedule", name: str = "r") -> RSchedule:
    if isinstance(r, RSchedule):
        return r
    if callable(r):
        raise TypeError(f"{name} must be a number or an instance of RSchedule, got {r!r}.")
    return ConstantR(_checks.number(name, r))


class ConstantR(RSchedule):
    """$R = r I$. Passing a number as `r=` means the same.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), r=ekf.ConstantR(0.01))
    """

    def __init__(self, value: float) -> None:
        self.value = _checks.number("value", value)

    def __call__(self, step: Step) -> float:
        return self.value


class AnnealedR(Annealing, RSchedule):
    r"""From `start` to `end` over `steps` steps, then constant.

    With $t = \min(k / \text{steps}, 1)$, the `"geometric"` mode gives
    $\text{start}^{1-t}\,\text{end}^t$, and `"linear"` gives $(1-t)\,\text{start} + t\,\text{end}$.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), r=ekf.AnnealedR(1.0, 0.01, steps=1000))
    """

    def __init__(self, start: float, end: float, steps: int, mode: str = "geometric") -> None:
        super().__init__(start, end, steps, mode, zero=False)


class InnovationR(RSchedule):
    r"""R follows the error: a running mean of $e^2$ for each output.

    $$r \leftarrow \text{decay} \cdot r + (1 - \text{decay})\, e^2$$

    The mean includes the present step, is corrected for its start from nothing, and costs one
    pass over the errors.

    Args:
        decay: What one sample leaves of the mean; a batch of $b$ leaves $\text{decay}^b$.
        floor: The least R, so that noise-free data does not drive it to zero.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), r=ekf.InnovationR(decay=0.99))
    """

    def __init__(self, decay: float = moments.DECAY, floor: float = 1e-10) -> None:
        self.decay = _checks.number("decay", decay, zero=True, most=1 - 1e-7)
        self.floor = _checks.number("floor", floor)
        self._memory: Tensor | None = None

    def __call__(self, step: Step) -> Tensor:
        if self.decay == moments.DECAY:  # the filter keeps this mean anyway
            return step.running_error.clamp_min(self.floor)
        error, memory = step.error, self._recall(step.error)
        tracked = moments.track(memory, error, error, step.weight, self.decay)
        step._remember(memory, torch.stack(tracked))
        return tracked.power.clamp_min(self.floor)

    def _recall(self, error: Tensor) -> Tensor:
        self._memory = moments.per_output(self._memory, moments.ROWS, error)
        return self._memory

    def load_state_dict(self, state: dict[str, Any]) -> None:
        memory = None if state["_memory"] is None else moments.completed(state["_memory"])
        super().load_state_dict({**state, "_memory": memory})


class LyapunovR(RSchedule):
    r"""The R law of Wang & Huang (2011, eq. 12): a guard against gross outliers.

    With $h = \operatorname{tr}(H P H^\top)$ and $m$ rows, a step whose error has
    $\lVert e \rVert^2 > 192 h$ uses

    $$r = \frac{1}{2}\left(\frac{3h}{m} + \frac{\lVert e \rVert^2}{64 m}\right)$$

    if that is above the base. It reuses the product $H P$ that the step needs anyway.

    Args:
        base: R for the other steps: a number or a schedule. The default is `InnovationR()`.
        printed: Follow the law as printed, which can also lower R.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), p0=0.1, r=ekf.LyapunovR(1.0))
        >>> loss = opt.update(torch.zeros(1, 2), torch.full((1, 1), 25.0))
        >>> opt.stats.r > 4
        True
    """

    def __init__(self, base: "float | RSchedule | None" = None, *, printed: bool = False) -> None:
        self.base = InnovationR() if base is None else as_r(base, "base")
        self.printed = bool(printed)

    def __call__(self, step: Step) -> Tensor:
        h = step.hph.sum()
        base = self.base._evaluate(step)
        step._note_level(base)
        squares, m = step._rows.innovation.square().sum(), step._rows.scale.count_nonzero()
        law = (3 * h + squares / 64) / (2 * m.clamp_min(1))
        fires = squares > 192 * h
        return law.where(fires if self.printed else fires & (law > base), like(base, law))


class RobustR(RSchedule):
    r"""Distrusts each sample by the size of its error (Duran-Martin et al. 2024).

    $$R = R_\text{base} \left(1 + \lVert e \rVert^2 / c^2\right)$$

    The base and the Q schedule see the errors clipped at $c$, so outliers do not inflate them.
    It costs a few passes over the errors.

    Args:
        base: A number or a schedule. The default is `InnovationR()`.
        c: The error at which a sample counts half. By default each output has its own: three
            robust standard deviations, from a running median of $|e|$.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), r=ekf.RobustR())
    """

    def __init__(self, base: "float | RSchedule | None" = None, c: float | None = None) -> None:
        self.base = InnovationR() if base is None else as_r(base, "base")
        self.c = None if c is None else _checks.number("c", c)
        self._memory: Tensor | None = None

    def __call__(self, step: Step) -> Tensor:
        error = step.error
        if self.c is None:
            bound: float | Tensor = ROBUST_BOUND * self._median(step)
            ratios = ((error / bound) ** 2).mean(1)
        else:
            bound, ratios = self.c, ((error / self.c) ** 2).sum(1)
        step._clip(bound)
        base = self.base._evaluate(step)
        step._note_level(base)
        return base * (1 + ratios[:, None])

    def _median(self, step: Step) -> Tensor:
        """Move the estimate by a factor, up or down as most of the samples are above or below."""
        size, counted, memory = step.error.abs(), step.weight.sign(), self._recall(step.error)
        median, seen = memory
        count = counted.sum(0)
        some = count.clamp_min(1)
        median = median.where(seen > 0, size.sum(0) / some) + 1e-12
        seen = seen + count
        lean = ((size - median).sign() * counted).sum(0) / some
        rate = 1 - 0.99**count * (1 - count / (seen + 1))
        median = median * (rate * lean).exp()
        step._remember(memory, torch.stack([median, seen]))
        return median

    def _recall(self, error: Tensor) -> Tensor:
        self._memory = moments.per_output(self._memory, 2, error)
        return self._memory
