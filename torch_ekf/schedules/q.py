"""Schedules for the process noise."""

import math

import torch
from torch import Tensor

from .. import _checks
from ..filter.view import Step
from .annealing import Annealing
from .base import QSchedule


def as_q(q: "float | QSchedule") -> "float | QSchedule":
    if (type(q) is float and 0 <= q < math.inf) or isinstance(q, QSchedule):
        return q
    if callable(q):
        raise TypeError(f"q must be a number or an instance of QSchedule, got {q!r}.")
    return _checks.number("q", q, zero=True)


class ConstantQ(QSchedule):
    """$Q = q I$. Passing a number as `q=` means the same; 0 gives recursive least squares.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), q=ekf.ConstantQ(1e-6))
    """

    def __init__(self, value: float) -> None:
        self.value = _checks.number("value", value, zero=True)

    def __call__(self, step: Step) -> float:
        return self.value


class AnnealedQ(Annealing, QSchedule):
    """From `start` to `end` over `steps` steps, then constant: the curves of `AnnealedR`.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), q=ekf.AnnealedQ(1e-6, 1e-10, steps=15_000))
    """

    def __init__(self, start: float, end: float, steps: int, mode: str = "geometric") -> None:
        super().__init__(start, end, steps, mode, zero=True)


class DecayingQ(QSchedule):
    """$Q = (q / k) I$ at step $k = 1, 2, \\dots$, as in Rubio & Yu (2007).

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), q=ekf.DecayingQ(1e-4))
    """

    def __init__(self, start: float) -> None:
        self.start = _checks.number("start", start, zero=True)

    def __call__(self, step: Step) -> Tensor:
        return self.start / (step._index + 1)


class ErrorScaledQ(QSchedule):
    r"""Q shrinks with the error, so it needs no horizon.

    $$q = \text{scale} \cdot b \cdot \rho, \qquad
    \rho = \min\left(1, \frac{\text{running } e^2}{\text{var}(y)}\right)$$

    $b$ is the number of samples in the step, so the batch size matters little, and $\rho$ is a
    mean over the outputs. A run whose length is known (under `fit`, or after `set_horizon`) can
    afford to search harder, and ends with no Q at all. With $t$ the share of it that is done,

    $$q = 30 \cdot \text{scale} \cdot b \cdot \sqrt\rho\, (1 - t)^8$$

    Args:
        scale: q per sample while the model explains nothing. Raise it for data that drifts.
        anneal: `False` keeps to the first rule, even if the length of the run is known.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), q=ekf.ErrorScaledQ(1e-3))
    """

    def __init__(self, scale: float = 1e-4, *, anneal: bool = True) -> None:
        self.scale = _checks.number("scale", scale, zero=True)
        _checks.choice("anneal", anneal, (True, False))
        self.anneal = anneal

    def __call__(self, step: Step) -> Tensor:
        level, done = self.scale * step._count, step._progress
        if done is None or not self.anneal:
            return level * step.relative_error
        return 30 * level * (1 - done) ** 8 * step.relative_error**0.5


class MaxLikelihoodQ(QSchedule):
    r"""The Q law of Wang & Huang (2011, eq. 44), on the diagonal and clamped.

    $$Q = \frac{1}{N}\left(\sum_{j=k-N+1}^{k} \Delta w_j \Delta w_j^\top + P_k - P_{k-N}\right)$$

    $P_k$ is taken after the measurement. Unclamped, the law soon makes P indefinite. It keeps
    and reads $2N$ numbers per weight.

    Args:
        q0: q until the window has filled.
        window: $N$, in steps.
        floor: The least q.
        cap: The largest q. The default is `q0`.

    Examples:
        >>> opt = ekf.DEKF(torch.nn.Linear(2, 3), q=ekf.MaxLikelihoodQ(1e-4, window=20))
    """

    def __init__(
        self, q0: float, window: int = 20, *, floor: float = 0.0, cap: float | None = None
    ) -> None:
        self.q0, self.window = (
            _checks.number("q0", q0, zero=True),
            _checks.integer("window", window),
        )
        self.cap = _checks.number("cap (by default q0)", q0 if cap is None else cap)
        self.floor = _checks.number("floor", floor, zero=True, most=self.cap)
        self._history: Tensor | None = None  # (window, 2, weights): squared steps and variances

    def __call__(self, step: Step) -> Tensor:
        past = self._recall(step.delta)
        history = torch.cat([past[1:], torch.stack([step.delta.square(), step.variance])[None]])
        step._remember(past, history)
        law = (history[:, 0].sum(0) + history[-1, 1] - past[0, 1]) / self.window
        return law.clamp(self.floor, self.cap).where(past[0, 0] >= 0, self.q0)

    def _recall(self, delta: Tensor) -> Tensor:
        """The history, at its full length. A square of -1 marks a step that has not been."""
        past, shape = self._history, (self.window, 2, len(delta))
        if past is None or past.shape[2] != len(delta):
            past = delta.new_full(shape, -1)
        elif past.shape != shape:
            past = torch.cat([delta.new_full(shape, -1), past.to(delta)])[-self.window :].clone()
        self._history = past.to(delta)
        return self._history
