"""The fuzzy Q rule, which bounds the norm of P."""

import math

import torch
from torch import Tensor

from .. import _checks
from .base import QSchedule
from .step import Step


class FuzzyQ(QSchedule):
    r"""Adds less Q as P grows (Rubio, Lughofer, Angelov et al.), so P stays bounded.

    $Q = q \cdot (1, \frac34, \frac12, \frac14, 0)$ as $\lVert P \rVert_2$ is at most
    $\frac14, \frac12, \frac34$ or $1$ times `bound`, or above it. Then
    $\lVert P \rVert_2 \le \text{bound} + q/4$ at every step.

    The norm is held between two bounds that cost one product with P a step. The exact norm,
    which is cubic in the block size, is computed only when they straddle a threshold. Both read
    values, so on a GPU this schedule waits for the device.

    Args:
        q: The paper's $r_1$. At most `bound`.
        bound: The paper's $g_1$. The default is the optimizer's `p0`.

    Example:
        >>> opt = ekf.DEKF(torch.nn.Linear(2, 3), p0=1.0, q=ekf.FuzzyQ(0.01))
    """

    def __init__(self, q: float, bound: float | None = None) -> None:
        self.q = _checks.number("q", q, zero=True)
        self.bound = None if bound is None else _checks.number("bound", bound)
        self._upper = math.inf
        self._direction: Tensor | None = None
        if self.bound is not None:
            self._attach(self.bound)

    def _attach(self, p0: float) -> None:
        bound = p0 if self.bound is None else self.bound
        if self.q > bound:
            raise ValueError(
                f"The fuzzy rule bounds P only for q <= its bound, but q is {self.q:g} and the "
                f"bound is {bound:g}. Lower q, or raise p0."
            )
        self.bound = bound

    def __call__(self, step: Step) -> float:
        if self.q == 0:
            return 0.0
        P, lower = step._covariance, 0.0
        slack = 16 * torch.finfo(P.reference.dtype).eps * math.sqrt(P.size)
        if self._direction is None or len(self._direction) != P.size:
            self._upper = math.inf
        else:  # one round of the power method: a Rayleigh quotient is never above the norm
            direction = self._direction.to(P.reference)
            image = P.multiply(direction[None])[0]
            lower = float(image @ direction)
            self._direction = torch.nn.functional.normalize(image, dim=0, eps=1e-30)
        if self._quarters(lower, slack) != self._quarters(self._upper, slack):
            self._upper, direction = P.top_eigenpair()
            self._direction = direction.clone()
        q = self.q * self._quarters(self._upper, slack) / 4
        self._upper += q  # a measurement can only lower the norm
        return q

    def _quarters(self, norm: float, slack: float) -> int:
        """How many thresholds the norm is within. P starts on the last, so rounding is allowed."""
        assert self.bound is not None
        return sum(norm <= self.bound * level / 4 * (1 + slack) for level in (1, 2, 3, 4))
