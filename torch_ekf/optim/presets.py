"""The named filters. Each fixes a few arguments of `KalmanOptimizer`."""

from typing import Any

from torch import Tensor, nn

from .. import _checks
from ..filter.settings import Settings
from ..schedules import DecayingQ, FuzzyQ, QSchedule, RSchedule
from .base import KalmanOptimizer, Params
from .priors import Prior, is_by_weight


def _refuse(owner: str, options: dict[str, Any], **alternatives: str) -> None:
    for name, alternative in alternatives.items():
        if options.get(name) not in (None, "global"):
            raise ValueError(f"{owner} takes no {name}. Use {alternative}.")


class GEKF(KalmanOptimizer):
    r"""The global EKF: one dense P over all the weights. The most accurate per sample.

    $$w \mathrel{+}= P H^\top (H P H^\top + R)^{-1} e$$

    P takes $8 n^2$ bytes and a row costs about $n^2$ multiply-adds, which suits up to a few
    thousand weights. The keywords are those of `KalmanOptimizer`.

    Examples:
        >>> model = torch.nn.Sequential(
        ...     torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
        ... )
        >>> opt = ekf.GEKF(model)
        >>> for x in torch.randn(200, 4, 1):
        ...     loss = opt.update(x, x.sin())
        >>> bool(loss < 1e-2)
        True
    """

    _kind = "GEKF"

    def __init__(self, params: Params, **options: Any) -> None:
        _refuse("GEKF", options, decoupling="DEKF", rank="LowRankEKF")
        super().__init__(params, **options)


class DEKF(KalmanOptimizer):
    r"""The decoupled EKF of Puskorius & Feldkamp: P is block diagonal.

    $$S = R + \sum_i H_i P_i H_i^\top, \qquad w_i \mathrel{+}= P_i H_i^\top S^{-1} e$$

    Memory, and the cost of a row, are the sum of the squares of the block sizes.

    Args:
        params: As for `KalmanOptimizer`, whose keywords it takes too.
        decoupling: A block is a parameter `"group"`, a `"layer"`, a `"node"` (its row of each of
            the layer's matrices, and its bias), one `"weight"`, or that many consecutive weights.
            The default is `"group"` if there are several groups, else `"node"`.

    Examples:
        >>> opt = ekf.DEKF(torch.nn.Linear(3, 2), decoupling="node")
        >>> loss = opt.update(torch.randn(4, 3), torch.randn(4, 2))
        >>> int(opt.covariance().count_nonzero())
        32
    """

    _kind = "DEKF"

    def __init__(self, params: Params, decoupling: str | int | None = None, **options: Any) -> None:
        if decoupling is None:
            several = False
            if not isinstance(params, (nn.Module, Tensor, set)):
                params = list(params)  # type: ignore[assignment]
                several = len(params) > 1 and isinstance(params[0], dict)  # type: ignore[arg-type,index]
            decoupling = "group" if several else "node"
        super().__init__(params, decoupling=decoupling, **options)


class DeadZoneEKF(KalmanOptimizer):
    r"""The dead-zone EKF of Rubio & Yu (2007): it does not chase bounded noise.

    A row is used only if $e^2 \ge 3\,\text{noise\_bound}^2$. When no row is, the weights and P
    stay as they are, and the step costs only its Jacobian.

    Args:
        params: As for `KalmanOptimizer`, whose keywords it takes too.
        noise_bound: The largest size of the noise, in the units of the targets.
        q: A number decays as $q / k$ with the step $k$, as in the paper. A schedule is used as is.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> opt, x = ekf.DeadZoneEKF(model, noise_bound=0.1), torch.randn(1, 2)
        >>> loss = opt.update(x, model(x) + 0.05)
        >>> opt.stats.gated
        1
    """

    _kind = "DeadZoneEKF"

    def __init__(
        self,
        params: Params,
        noise_bound: float,
        *,
        q: float | QSchedule | None = None,
        **options: Any,
    ) -> None:
        bound = _checks.number("noise_bound", noise_bound, zero=True)
        super().__init__(params, noise_bound=bound, q=q, **options)

    def _default_q(self, settings: Settings) -> QSchedule:
        return DecayingQ(1e-4)

    def _as_q(self, q: float | QSchedule) -> float | QSchedule:
        checked = super()._as_q(q)
        return DecayingQ(checked) if isinstance(checked, float) else checked


class FuzzyEKF(KalmanOptimizer):
    r"""The fuzzy filter of Rubio, Lughofer, Angelov et al., between RLS and the EKF.

    It follows the paper's recursion, with $s = r + H P H^\top$ and Q from `FuzzyQ`:

    $$P \leftarrow P - P H^\top (s + H P H^\top)^{-1} H P + Q, \qquad
    w \mathrel{+}= P H^\top s^{-1} e$$

    Then $\lVert P \rVert_2 \le p_0 + q/4$ at every step. It costs about two steps of `GEKF`.

    Args:
        params: As for `KalmanOptimizer`, whose keywords it takes too.
        p0: The paper's $g_1$. Give it if the bound matters: the first step may widen the default.
        r: The paper's $r_2$.
        q: The paper's $r_1$, at most `p0`; 0 gives its RLS. The default is `p0 / 10_000`, or 0
            if `p0` is by weight. A schedule replaces the fuzzy rule: `ConstantQ` gives the
            paper's EKF.

    Examples:
        >>> opt = ekf.FuzzyEKF(torch.nn.Linear(2, 1), p0=1.0, r=0.1, q=0.2)
        >>> for x in torch.randn(50, 1, 2):
        ...     loss = opt.update(x, x[:, :1])
        >>> bool(torch.linalg.matrix_norm(opt.covariance(), 2) <= 1.05)
        True
    """

    _kind = "FuzzyEKF"
    _halving = True

    def __init__(
        self,
        params: Params,
        p0: Prior | None = None,
        r: float | RSchedule | None = None,
        q: float | QSchedule | None = None,
        **options: Any,
    ) -> None:
        other = "DEKF or GEKF with q=FuzzyQ(...)"
        _refuse("FuzzyEKF", options, decoupling=other, rank=other)
        if q is None and is_by_weight(p0):
            q = 0.0  # no one q suits weights of unequal size
        elif q is None:
            q = 1e-4 * _checks.number("p0", self._default_p0 if p0 is None else p0)
        super().__init__(params, p0=p0, r=r, q=q, **options)

    def _as_q(self, q: float | QSchedule) -> float | QSchedule:
        checked = super()._as_q(q)
        return FuzzyQ(checked) if isinstance(checked, float) and checked else checked


class LowRankEKF(KalmanOptimizer):
    r"""The low-rank EKF of Chang et al. (2023), for networks too large for a dense P.

    $$P^{-1} = \operatorname{diag}(d) + W^\top W$$

    A step appends its rows to $W$ and cuts it back to `rank` by SVD; what is cut moves to $d$.
    Memory is $(\text{rank} + 1)\, n$ numbers, and a step of $m$ rows costs about
    $3 (\text{rank} + m)^2 n$ multiply-adds. At full rank it is `GEKF`.

    Args:
        params: As for `KalmanOptimizer`, whose keywords it takes too.
        rank: The number of rows of $W$.

    Examples:
        >>> opt = ekf.LowRankEKF(torch.nn.Linear(1000, 10), rank=8)
        >>> loss = opt.update(torch.randn(2, 1000), torch.randn(2, 10))
    """

    _kind = "LowRankEKF"

    def __init__(self, params: Params, rank: int = 16, **options: Any) -> None:
        super().__init__(params, rank=_checks.integer("rank", rank), **options)
