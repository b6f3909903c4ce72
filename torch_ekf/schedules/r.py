"""Schedules for the measurement noise."""

from typing import Any

from .. import _checks
from .._tensors import Array, at_least, like, namespace
from . import moments
from .annealing import Annealing
from .base import RSchedule
from .step import Step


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
        self._memory: Array = None

    def __call__(self, step: Step) -> Array:
        if self.decay == moments.DECAY:  # the filter keeps this mean anyway
            power = step.running_error
        else:
            error = step.error
            self._memory = moments.track(self._memory, error, error, step.weight, self.decay)[0]
            power = self._memory[moments.POWER]
        return at_least(power, self.floor)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict({**state, "_memory": moments.completed(state["_memory"])})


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

    def __call__(self, step: Step) -> Array:
        h = step.hph.sum()
        base = self.base._evaluate(step)
        step._note_level(base)
        xp = namespace(step.error)
        squares = (like(step._rows.innovation, step.error) ** 2).sum()
        m = (like(step._rows.scale, step.error) > 0).sum()
        law = (3 * h + squares / 64) / (2 * (m + (m == 0)))
        fires = squares > 192 * h
        return xp.where(fires if self.printed else fires & (law > base), law, base)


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
        self._memory: Array = None

    def __call__(self, step: Step) -> Array:
        error = step.error
        if self.c is None:
            bound = 3 * 1.4826 * self._median(abs(error), step.weight > 0)
            ratios = ((error / bound) ** 2).mean(1)
        else:
            bound, ratios = self.c, ((error / self.c) ** 2).sum(1)
        step._clip(bound)
        base = self.base._evaluate(step)
        step._note_level(base)
        return base * (1 + ratios[:, None])

    def _median(self, size: Array, counted: Array) -> Array:
        """Move the estimate by a factor, up or down as most of the samples are above or below."""
        xp = namespace(size)
        median, seen = moments.per_output(self._memory, 2, size)
        count = counted.sum(0)
        some = count + (count == 0)
        median = xp.where(seen > 0, median, size.sum(0) / some) + 1e-12
        seen = seen + count
        lean = (xp.sign(size - median) * counted).sum(0) / some
        rate = 1 - 0.99 ** (seen * 0 + count) * (1 - count / (seen + 1))
        median = xp.where(count > 0, median * xp.exp(rate * lean), median)
        self._memory = xp.stack([median, seen])
        return median
