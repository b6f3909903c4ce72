"""The fuzzy Q rule, which bounds the norm of P."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .. import _checks
from ..filter.covariance import symmetric
from ..filter.covariance.base import Covariance
from ..filter.view import Step
from .base import QSchedule

_MOST_PRODUCTS = 48


def _lower_bound(
    P: Covariance, direction: Tensor, enough: Callable[[float], bool]
) -> tuple[float, Tensor]:
    """A Rayleigh quotient, which is never above the norm, and a better direction for next time.

    Lanczos steps raise it until it is `enough`. Early on, the norm belongs to the directions that
    no row has touched yet, and each row spoils the one in hand: one product would not do.
    """
    basis = direction[None]
    images = P.multiply(basis)
    lower, image = float(images[0] @ direction), images[0]
    for _ in range(min(P.largest_block // 8, _MOST_PRODUCTS)):  # far less work than the exact norm
        if enough(lower):
            break
        fresh = images[-1]
        for _ in range(2):  # the second pass removes what rounding left of the first
            fresh = normalize(fresh - (basis @ fresh) @ basis, dim=0, eps=1e-30)
        if not (basis @ fresh).abs().max() < 16 * torch.finfo(fresh.dtype).eps:
            break  # P maps the basis into itself
        basis, images = (
            torch.cat([basis, fresh[None]]),
            torch.cat([images, P.multiply(fresh[None])]),
        )
        values, vectors = symmetric.eigh(basis @ images.T)
        lower, image = float(values[-1]), vectors[:, -1] @ images
    return lower, normalize(image, dim=0, eps=1e-30)


class FuzzyQ(QSchedule):
    r"""Adds less Q as P grows (Rubio, Lughofer, Angelov et al.), so P stays bounded.

    $Q = q \cdot (1, \frac34, \frac12, \frac14, 0)$ as $\lVert P \rVert_2$ is at most
    $\frac14, \frac12, \frac34$ or $1$ times `bound`, or above it. Then
    $\lVert P \rVert_2 \le \text{bound} + q/4$ at every step.

    The norm is held between two bounds that cost one product with P on most steps. The exact norm,
    which is cubic in the block size, is computed only when they straddle a threshold. Both read
    values, so on a GPU this schedule waits for the device.

    Args:
        q: The paper's $r_1$. At most `bound`.
        bound: The paper's $g_1$. The default is the optimizer's `p0`.

    Examples:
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
        if self.bound is None:
            raise ValueError("Inside another schedule, FuzzyQ cannot see p0. Give it bound=p0.")
        P, lower = step._state.covariance, 0.0
        slack = 16 * torch.finfo(P.reference.dtype).eps * math.sqrt(P.size)
        if self._direction is None or len(self._direction) != P.size:
            self._upper = math.inf
        else:
            rule = self._quarters(self._upper, slack)
            lower, self._direction = _lower_bound(
                P, self._direction.to(P.reference), lambda norm: self._quarters(norm, slack) <= rule
            )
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
