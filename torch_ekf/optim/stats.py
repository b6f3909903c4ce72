"""Figures about the last step, computed when they are read."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._tensors import as_tensor, like
from ..filter import alerts
from ..filter.step import COUNTS, Filter

_BY_GROUP = ("gain_norm", "covariance_norm", "step_norm", "q")
_KEYS = (*_BY_GROUP, "nis", "r", "error", "steps", *COUNTS, "restarted")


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

    def __init__(self, source: Filter, spans: list[slice], restarted: Any) -> None:
        self._last, self._covariance, self._spans = source.last, source.covariance, spans
        self._counts = dict(zip(COUNTS, source.counts, strict=True), steps=source.index)
        self._counts["restarted"], self._source = restarted, source

    def _settle(self) -> None:
        self._covariance_squares  # noqa: B018

    @cached_property
    def _covariance_squares(self) -> Tensor:
        return self._covariance.row_squares()

    @cached_property
    def _gain_squares(self) -> Tensor:
        correction = self._last.correction if self._last else None
        assert correction is not None
        return correction.gain_squares().where(torch.as_tensor(correction.sound), 0)

    def _over(self, key: str, span: slice) -> float:
        last = self._last
        if key == "covariance_norm":
            return float(self._covariance_squares[span].sum().sqrt())
        if last is None or last.correction is None or span.start == span.stop is not None:
            return 0.0
        if key == "gain_norm":
            return float(self._gain_squares[span].sum().sqrt())
        delta = as_tensor(last.delta)
        if key == "step_norm":
            return float(delta[span].norm())
        q = like(last.q, delta)
        return float(q[span].mean() if q.numel() > 1 else q.sum())

    def __getitem__(self, key: str) -> float:
        last = self._last
        if key in self._counts:
            if int(self._counts["skipped"]):  # off the CPU, this is when we first know
                alerts.warn_once(self._source, "skipped")
            return int(self._counts[key])
        if key in _BY_GROUP:
            return self._over(key, slice(None))
        if key not in _KEYS:
            raise KeyError(key)
        if key == "error" and last is not None and last.tally.weight > 0:
            return float(last.tally.squares / last.tally.weight) ** 0.5
        if last is None or last.correction is None or key == "error":
            return 0.0
        used = as_tensor(last.scale) > 0
        if not used.any():
            return 0.0
        if key == "nis":
            return float(last.correction.nis) / int(used.sum())
        return float(as_tensor(last.noise)[used].mean())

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
