"""Figures about the last step, computed when they are read."""

from collections.abc import Iterator, Mapping
from functools import cached_property

from torch import Tensor

from ..filter.outcome import Effect
from ..filter.running import Filter
from ..filter.state import COUNTS, INDEX, RESTARTED

_COUNTS = {"steps": INDEX, **COUNTS, "restarted": RESTARTED}
_BY_GROUP = ("gain_norm", "covariance_norm", "step_norm", "q")
_KEYS = (*_BY_GROUP, "nis", "r", "error", *_COUNTS)


class Stats(Mapping[str, float]):
    r"""The last step's figures, by attribute or by key. Each is computed when first read.

    A step that used no row has a gain, step, NIS, r and q of 0. Norms are Frobenius norms.

    Attributes:
        gain_norm: The norm of K.
        covariance_norm: The norm of P. Reading it costs one sweep of P.
        step_norm: The norm of the change of the weights.
        nis: $e^\top S^{-1} e$ over the number of rows used: near 1 when R fits the data.
        r: The mean R of the rows used, after `lr`.
        q: The mean of the diagonal of Q.
        error: The root mean square of the errors.
        steps: Steps so far that had a valid row.
        gated: Steps so far whose rows were all inside the dead zone.
        skipped: Steps so far that left out a row as not finite.
        repaired: Times so far that P had lost its definiteness and was mended.
        gated_rows: Rows so far that were inside the dead zone.
        skipped_rows: Rows so far that were not finite.
        restarted: Streams so far that blew up and were restarted.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1), r=0.5)
        >>> loss = opt.update(torch.randn(4, 2), torch.randn(4, 1))
        >>> opt.stats.r, opt.stats["steps"], len(opt.stats.groups)
        (0.5, 1, 1)
    """

    def __init__(self, source: Filter, spans: list[slice]) -> None:
        self._last = source.last() if source.last else None
        self._covariance, self._spans = source.state.covariance, spans
        self._ledger = source.state.ledger.clone()

    def _settle(self) -> None:
        self._covariance_squares  # noqa: B018

    @cached_property
    def _covariance_squares(self) -> Tensor:
        return self._covariance.row_squares()

    @cached_property
    def _effect(self) -> Effect | None:
        effect = self._last.effect if self._last else None
        return effect if effect and effect.taken else None

    @cached_property
    def _gain_squares(self) -> Tensor:
        assert self._effect is not None
        return self._effect.gain_squares()

    def _over(self, key: str, span: slice) -> float:
        if key == "covariance_norm":
            return float(self._covariance_squares[span].sum().sqrt())
        if self._effect is None or span.start == span.stop is not None:
            return 0.0
        if key == "gain_norm":
            return float(self._gain_squares[span].sum().sqrt())
        move, q = self._effect.move, self._effect.q
        if key == "step_norm":
            return float(move[span].norm())
        return 0.0 if q is None else float(q[span].mean() if q.numel() > 1 else q.sum())

    def __getitem__(self, key: str) -> float:
        if key in _COUNTS:
            return int(self._ledger[_COUNTS[key]])
        if key in _BY_GROUP:
            return self._over(key, slice(None))
        if key not in _KEYS:
            raise KeyError(key)
        last, effect = self._last, self._effect
        if key == "error":
            return float(last.squares / last.weight) ** 0.5 if last and last.weight > 0 else 0.0
        if effect is None:
            return 0.0
        if key == "nis":
            return float(effect.white @ effect.white) / int(effect.used.sum())
        return float(effect.noise[effect.used].mean())

    def __getattr__(self, key: str) -> float:
        if key not in _KEYS:
            raise AttributeError(f"stats has no {key!r}. It has {', '.join(_KEYS)} and groups.")
        return self[key]

    @property
    def groups(self) -> list[dict[str, float]]:
        """`gain_norm`, `covariance_norm`, `step_norm` and `q` of each parameter group."""
        return [{key: self._over(key, span) for key in _BY_GROUP} for span in self._spans]

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def __repr__(self) -> str:
        return f"Stats({', '.join(f'{key}={value:.4g}' for key, value in self.items())})"
