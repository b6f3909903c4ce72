"""A model's tapes: tracing when there is none that is true, and reading one as tensors."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..jacobian.arguments import Call
from ..jacobian.layout import Layout
from ..jacobian.static import Deferred, Linear, is_too_large
from ..jacobian.streams import Carried
from ..jacobian.tape.snapshot import Snapshot
from .arrays import doubles, side_by_side
from .tape import TapedModel, Untraceable
from .tape.table import Doubles

_KEPT = 8  # tapes, one for each form of the inputs
_FREE_TRACES, _CALLS_A_TRACE = 12, 200


class _Refusal(NamedTuple):
    """It stands for as long as the model is as it was."""

    reason: str
    model: Snapshot


class Tapes:
    """Tracing costs hundreds of steps, so a model that keeps changing is not traced every time."""

    def __init__(self) -> None:
        self.refusal: str | None = None  # why the last call had no tape
        self.traces = 0
        self._credit = _FREE_TRACES * _CALLS_A_TRACE
        self._known: dict[Hashable, TapedModel | _Refusal] = {}

    def static(
        self,
        model: nn.Module,
        layout: Layout,
        call: Call,
        batch: Sequence[Tensor],
        learning: bool,
        bare: bool,
    ) -> TapedModel | None:
        """A `bare` model takes one sample, without a dimension for the batch."""
        run = (lambda x: torch.stack([call(sample) for sample in x])) if bare else call
        form = call.key, bare, *((part.shape[1:], part.dtype) for part in batch)
        return self._get(
            model,
            layout,
            form,
            learning,
            batch,
            lambda: TapedModel.static(model, layout.parameters, run, batch, call.is_plain),
        )

    def recurrent(
        self, model: nn.Module, layout: Layout, u: Tensor, carried: Carried | None, learning: bool
    ) -> TapedModel | None:
        """For a (streams, time, ...) batch."""
        known = carried is not None and not carried.fresh and len(carried.clocks) == len(u)
        now = (u[:, 0], carried.belief.state if carried and known else None) if u.numel() else ()

        def trace() -> TapedModel:
            return TapedModel.recurrent(model, layout.parameters, u.new_zeros(u.shape[2:]))

        return self._get(model, layout, ("recurrent", u.shape[2:], u.dtype), learning, now, trace)

    def agrees(self, taped: TapedModel, *batch: Tensor | None) -> bool:
        self._credit += 1
        if taped.is_trusted or not torch.is_autocast_enabled("cpu"):
            return taped.agrees(*batch)
        with torch.autocast("cpu", enabled=False):
            return taped.agrees(*batch)

    def _get(
        self,
        model: nn.Module,
        layout: Layout,
        form: Hashable,
        learning: bool,
        batch: Sequence[Tensor | None],
        trace: Callable[[], TapedModel],
    ) -> TapedModel | None:
        """`predict` runs the model in evaluation mode, so it has tapes of its own."""
        key = form, learning, model.training, *map(id, layout.parameters)
        known, self._credit = self._known.get(key), self._credit + 1
        if isinstance(known, TapedModel):
            true = known.is_current() and (not batch or self.agrees(known, *batch))
        else:
            true = known is not None and known.model.is_current()
        if known is None or not true:
            known = self._trace(model, key, trace, known)
            if isinstance(known, TapedModel) and batch and not self.agrees(known, *batch):
                known = self._known[key] = _Refusal(
                    "Its output is not the one that was traced.", Snapshot(model)
                )
        self.refusal = known.reason if isinstance(known, _Refusal) else None
        return known if isinstance(known, TapedModel) else None

    def _trace(
        self, model: nn.Module, key: Hashable, trace: Callable[[], TapedModel], old: object
    ) -> TapedModel | _Refusal:
        self._credit = min(self._credit, _FREE_TRACES * _CALLS_A_TRACE)
        if self._credit < _CALLS_A_TRACE:
            reason = (
                old.reason
                if isinstance(old, _Refusal)
                else "It, or the form of its inputs, changes too often to trace it each time."
            )
            return _Refusal(reason, Snapshot(model))
        self._credit, self.traces = self._credit - _CALLS_A_TRACE, self.traces + 1
        try:
            new: TapedModel | _Refusal = trace()
        except Untraceable as error:
            new = _Refusal(str(error), Snapshot(model))
        self._known = dict([*self._known.items()][1 - _KEPT :]) | {key: new}
        return new


def linearize(
    taped: TapedModel, batch: Sequence[Tensor], shape: tuple[int, ...], layout: Layout
) -> Linear:
    """As `ModuleCall.linearize`, for an output of this `shape`."""
    x = side_by_side(batch)

    def rows(part: slice) -> tuple[Doubles, Tensor]:
        values, _, H = taped.linearize(None, x[part])
        return values, torch.from_numpy(H).flatten(0, 1).to(layout.dtype)

    H: Tensor | Deferred
    if is_too_large(len(x), len(x) * taped.outputs, layout):
        values = taped.evaluate(None, x)
        H = Deferred(lambda part: rows(part)[1], len(x), values.size, layout.p0)
    else:
        values, H = rows(slice(None))
    values[~np.isfinite(x).all(1)] = np.nan
    return Linear(shape, torch.from_numpy(values).view(shape).to(layout.dtype), H)


class TapedCell:
    """A tape as a `Cell`, for the tensor engine's loop over time."""

    def __init__(self, taped: TapedModel) -> None:
        self.taped, self.states, self.output_shape = taped, taped.states, taped.output_shape

    def cell(self, state: Tensor, u: Tensor, fresh: bool) -> tuple[Tensor, ...]:
        results = self.taped.linearize(None if fresh else doubles(state), side_by_side([u]))
        return tuple(torch.from_numpy(result).to(state) for result in results)

    def window(self, state: Tensor, window: Tensor, fresh: bool) -> tuple[Tensor, ...]:
        inputs = doubles(window).reshape(*window.shape[:2], -1)
        results = self.taped.window(None if fresh else doubles(state), inputs)
        return tuple(torch.from_numpy(result).to(state) for result in results)
