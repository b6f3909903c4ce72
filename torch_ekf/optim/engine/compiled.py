"""The CPU engine: a tape and the filter step in compiled code, and many steps in one call."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._tensors import formed_as
from ...cpu import arrays, forecast
from ...cpu.filter import CompiledFilter
from ...cpu.tape import TapedModel
from ...cpu.tapes import TapedCell, Tapes, linearize
from ...filter import costs
from ...filter.covariance.blocks import Blocks
from ...filter.covariance.dense import Dense
from ...filter.noise import Noise
from ...filter.rows import Rows
from ...filter.running import Filter
from ...jacobian.arguments import Call
from ...jacobian.layout import Layout
from ...jacobian.static import Linear, is_too_large
from ...jacobian.streams import Carried, Cell
from ...nn.standardized import fill_gaps
from .. import measure
from ..streams import Sequences, Streams
from .tensor import Stretch, TensorEngine

_FEW_ROWS = 256  # for more, mirroring P is a small part of multiplying by it
_FACTORED_WORK = 4e6  # multiply-adds, below which the kernels beat the factored form's operators


class _Taped(NamedTuple):
    """A batch, as a tape takes it."""

    model: TapedModel
    batch: Sequence[Tensor]
    shape: tuple[int, ...]  # of the module's output


class _Usual(NamedTuple):
    """A call of `update` that has passed every check. Another of its form can go straight on."""

    taped: TapedModel
    fits: Callable[[Any, Any], bool]  # whether inputs and a target have that form
    view: torch.Size | None  # of the inputs, if the tape takes them in another shape


def _is_ready(data: Any) -> bool:
    """Whether a kernel can read it as it is, once it is contiguous."""
    return (
        type(data) is Tensor
        and data.dtype in (torch.float32, torch.float64)
        and data.is_cpu
        and not (data.is_sparse or data.requires_grad or data.is_neg())
    )


class CpuEngine(TensorEngine):
    """Where a model has no tape, its rows come from the tensor engine to the compiled step."""

    def __init__(
        self, own: Filter, layout: Layout, model: nn.Module | None, old: TensorEngine | None
    ) -> None:
        super().__init__(own, layout, model, "")
        self._filter = CompiledFilter(own, layout)
        self._tapes: Tapes = old._tapes if isinstance(old, CpuEngine) else Tapes()
        self._usual: _Usual | None = None
        self._vouched: _Usual | None = None  # the same, from `is_current` until it is used
        self._carried: Carried | None = None  # the streams of the last call
        self._dtype = layout.parameters[0].dtype
        insists = self.settings.backend == "numba"
        self.backend = old.backend if old else "numba" if insists or model is not None else "torch"

    def explain(self, noise: Noise) -> list[str]:
        tapes, waits_for = self._tapes, self._filter.waits_for(noise)
        if self._model is None:
            lines = ["Jacobians come from the live graph, since the optimizer has no module."]
        elif tapes.refusal:
            lines = [
                f"Jacobians come from the tensor engine: the model has no tape. {tapes.refusal}"
            ]
            lines += self._explain_compiling(noise)
        elif tapes.traces:
            lines = ["The CPU engine runs: the model is on a tape, for update, predict and fit."]
        else:
            lines = ["The CPU engine runs, if the first update can trace the model onto a tape."]
        return [*lines, f"The filter step {waits_for or 'runs whole in compiled code'}."]

    def is_current(self) -> bool:
        if self._usual and not self._usual.taped.is_current():
            self._usual = None
        self._vouched = self._usual
        return self._usual is not None

    def _note(
        self, taped: TapedModel, inputs: Any, target: Any, weight: Any, taken: Tensor
    ) -> None:
        """Remember a call that needed no conversion. The tape took the inputs as `taken`."""
        if (
            weight is None
            and _is_ready(inputs)
            and _is_ready(target)
            and taken.dtype == inputs.dtype
            and target.itemsize <= self.layout.dtype.itemsize
        ):
            view = None if taken.shape == inputs.shape else taken.shape
            self._usual = _Usual(taped, formed_as(inputs, target), view)

    def _repeated(self, inputs: Any, target: Any, weight: Any) -> _Usual | None:
        usual, self._vouched = self._vouched, None
        return usual if usual and weight is None and usual.fits(inputs, target) else None

    def _step(self, rows: Rows, noise: Noise) -> None:
        self._filter.step(rows, noise)

    def variances(self, H: Tensor) -> Tensor:
        P = self.own.state.covariance
        if not (isinstance(P, Dense) and P.is_lower_only and 0 < len(H) <= _FEW_ROWS):
            return super().variances(H)
        return torch.from_numpy(forecast.variances(P, H.numpy()).clip(0))

    def _found(self, taped: TapedModel | None) -> TapedModel | None:
        if taped is None and self.settings.backend == "numba":
            raise ValueError(
                f'backend="numba" has no kernel for this {type(self.model).__name__}. '
                f'{self._tapes.refusal} Use backend="auto".'
            )
        self.backend = "torch" if taped is None else "numba"
        return taped

    # Static models

    def _tape(self, call: Call, batch: Sequence[Tensor], target: Any) -> _Taped | None:
        if not (batch and batch[0].numel()) or self._factoring_pays(target):
            return None
        find = partial(
            self._tapes.static, self.model, self.layout, call, learning=target is not None
        )
        table, x = self.call.as_table(call, batch), batch[0]
        leading = x.shape[:1] if table is None else x.shape[:-1]
        batch = batch if table is None else [table]
        taped = find(batch, bare=False)
        if taped is None and table is None and call.spec is None and x.ndim == 1:
            taped, batch, leading = find([x[None]], bare=True), [x[None]], torch.Size()
        taped = self._found(taped)
        if taped is None:
            return None
        shape = taped.single_shape if leading == (1,) else (*leading, *taped.output_shape)
        return _Taped(taped, batch, shape)

    def _factoring_pays(self, target: Any) -> bool:
        P = self.own.state.covariance
        return (
            isinstance(P, Blocks)
            and self.settings.backend == "auto"
            and self._may_factor(target)
            and math.prod(target.shape) * len(P.entries) > _FACTORED_WORK
            and self.call.places(P) is not None
        )

    def linearize(self, inputs: Any, target: Any = None) -> Linear:
        call, batch = self.call.split(inputs)
        taped = self._tape(call, batch, target)
        return (
            self._linearize(call, batch, target)
            if taped is None
            else linearize(*taped, self.layout)
        )

    def update(self, inputs: Any, target: Any, weight: Any, noise: Noise) -> Tensor:
        if usual := self._repeated(inputs, target, weight):
            x = inputs if usual.view is None else inputs.reshape(usual.view)
            if self._tapes.agrees(usual.taped, x):
                self.backend = "numba"
                total = self._filter.run_batch(usual.taped, x, target, usual, noise)
                return arrays.scalar(total, self._dtype)
        self._usual = None
        call, batch = self.call.split(inputs)
        taped = self._tape(call, batch, target)
        if taped is None:
            return self._update(call, batch, target, weight, noise)
        x = taped.batch[0]
        if not self._runs(taped, len(x)):
            rows, loss = self.rows(linearize(*taped, self.layout), target, weight)
            self.step(rows, noise)
            return loss
        total = self._run_batches(taped, target, weight, len(x), noise)
        if self.settings.cost in costs.SQUARED:
            self._note(taped.model, inputs, target, weight, x)
        return arrays.scalar(total, self._dtype)

    def update_in_batches(
        self, inputs: Any, target: Tensor, weight: Tensor | None, size: int, noise: Noise
    ) -> float | None:
        call, batch = self.call.split(inputs)
        if self._filter.waits_for(noise) or self._factoring_pays(target[:size]):
            return None
        taped = self._tape(call, batch, target)
        if taped is None or taped.shape[:1] != target.shape[:1]:
            return None
        size = min(size, len(target)) * len(taped.batch[0]) // len(target)
        return (
            self._run_batches(taped, target, weight, size, noise)
            if self._runs(taped, size)
            else None
        )

    def _runs(self, taped: _Taped, size: int) -> bool:
        """Whether the kernels can take a sample's outputs as one row of the tables."""
        outputs = taped.model.outputs
        flat = costs.table_shape(taped.shape)[1] == outputs > 0
        return flat and not (
            self.settings.shared or is_too_large(size, size * outputs, self.layout)
        )

    def _run_batches(
        self, taped: _Taped, target: Any, weight: Any, size: int, noise: Noise
    ) -> float:
        target, weight = measure.tables(
            self.settings.cost, self.layout, taped.shape, target, weight
        )
        return self._filter.run_batches(taped.model, taped.batch, target, weight, size, noise)

    # Recurrent models

    def cell(self, u: Tensor, carried: Carried | None, learning: bool) -> Cell:
        u = self.call.sequences(u)
        taped = self._found(self._tapes.recurrent(self.model, self.layout, u, carried, learning))
        return super().cell(u, carried, learning) if taped is None else TapedCell(taped)

    def free_run(self, cell: Cell, carried: Carried, u: Tensor, noise: Noise) -> Stretch:
        if isinstance(cell, TapedCell) and not len(carried.window):
            inputs = arrays.doubles(u.transpose(0, 1)).reshape(u.shape[1], len(u), -1)
            if run := forecast.free_run(cell.taped, carried, inputs):
                tables = (torch.from_numpy(part.reshape(-1, part.shape[-1])) for part in run)
                return Stretch(*(table.to(self.layout.dtype) for table in tables))
        return super().free_run(cell, carried, u, noise)

    def update_streams(
        self, own: Streams, inputs: Any, target: Any, weight: Any, reset: bool, noise: Noise
    ) -> Tensor:
        usual, carried = self._repeated(inputs, target, weight), own.carried
        if usual and not reset and carried and carried is self._carried and not carried.fresh:
            taped = usual.taped
            if taped.is_trusted or self._tapes.agrees(taped, inputs[:, 0], carried.belief.state):
                self.backend = "numba"
                return self._run_compiled(
                    own, taped, carried, Sequences(inputs, target, None), noise
                )
        self._usual = None
        u = measure.sequences(self.layout, inputs)
        cell = self.cell(u, None if reset else own.carried, learning=True)
        batch = Sequences.of(self.settings.cost, self.layout, cell, u, target, weight)
        on_tensors = (
            self.settings.shared or self.settings.cost == "scalar" or not batch.target.numel()
        )
        if on_tensors or not isinstance(cell, TapedCell):
            return self._run(own, cell, batch, reset, noise)
        self._carried = own.start(cell, u, arrays.DOUBLES, reset, self.own)
        if self.settings.cost in costs.SQUARED:
            self._note(cell.taped, inputs, target, weight, u)
        return self._run_compiled(own, cell.taped, self._carried, batch, noise)

    def _run_compiled(
        self, own: Streams, taped: TapedModel, carried: Carried, batch: Sequences, noise: Noise
    ) -> Tensor:
        def fill() -> Tensor:
            return fill_gaps(self.model, arrays.DOUBLES.new_full(batch.u.shape[2:], torch.nan))

        try:
            loss = self._filter.run_streams(
                taped, carried, batch, fill, own.settings.correct_state, noise
            )
        finally:
            if carried.time[0]:
                own.carried = carried
        return arrays.scalar(loss, self._dtype)
