"""Noticing input columns that reach a layer of weights in raw units.

Statistics only name suspects. A column is reported if one of its values then turns up, unchanged,
in a matrix product: so a model that normalises, looks up an embedding or is a physical law is not.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from ... import _checks
from ..._tensors import has_values
from ...jacobian import inputs as data
from ...nn.standardized import takes_state

_LARGE, _OFFSET, _SMALL = 10.0, 6.0, 0.03
_ROWS, _LAST_CALL, _SHOWN = 1024, 2**12, 5
_PRODUCTS = {
    *("linear", "matmul", "mm", "mv", "bmm", "addmm", "addmv", "baddbmm", "_trilinear"),
    *("convolution", "mkldnn_rnn_layer", "_cudnn_rnn", "_lstm_mps"),
}


class RawInputs:
    def __init__(self, done: bool) -> None:
        self.calls, self.done = 0, done
        self._seen: dict[str, Tensor] = {}  # some rows of each argument

    def sample(self, model: nn.Module, inputs: Any) -> None:
        """Call with each batch, until `done`. Only batches 1, 2, 4, 8, ... are looked at."""
        self.calls += 1
        if self.calls & (self.calls - 1) == 0:
            self.done = self.calls >= _LAST_CALL
            # A stream may start at rest, so only a long one shows that a column is small.
            self._judge(model, inputs, _ROWS // 16, self.calls >= 128)

    def survey(self, model: nn.Module, inputs: Any, names: list[str] | None) -> None:
        """Call with a whole data set, as one batch."""
        if not self.done:
            self.done = True
            self._judge(model, inputs, _ROWS, True, names)

    def _judge(
        self, model: nn.Module, inputs: Any, rows: int, small: bool, names: list[str] | None = None
    ) -> None:
        found: list[str] = []
        with suppress(TypeError, ValueError):  # the step itself will say what is wrong with them
            arguments = _arguments(inputs)
            for label, x in arguments.items():
                if has_values(x) and x.numel() and x.ndim:
                    table = self._remember(label, x, rows)
                    columns = _reaching(model, inputs, x, table, _suspects(table, small))
                    place = f" of {label}" if len(arguments) > 1 else ""
                    found += [
                        f"column {repr(names[c]) if names else c}{place} (mean "
                        f"{table[:, c].nanmean():.3g}, standard deviation {_spread(table)[c]:.3g})"
                        for c in columns
                    ]
        if self.done or found:
            self.done, self._seen = True, {}
        if found:
            more = f" and {len(found) - _SHOWN} more" if len(found) > _SHOWN else ""
            _checks.warn(
                f"The inputs are far from unit scale, which the default settings assume: "
                f"{', '.join(found[:_SHOWN])}{more}. Standardise them, or keep your units and "
                "train ekf.nn.Standardized(model, inputs, targets)."
            )

    def _remember(self, label: str, x: Tensor, rows: int) -> Tensor:
        table = x.reshape(-1, x.shape[-1] if x.ndim > 1 else 1)
        # Steps of the golden ratio cover the rows without falling in with any period of theirs.
        picks = (torch.arange(rows, device="cpu") * 0.618034 % 1 * len(table)).long()
        table = (table if len(table) <= rows else table[picks]).cpu().double()
        table = table.where(table.isfinite(), torch.nan)
        earlier = self._seen.get(label, table[:0])
        if earlier.shape[1] == table.shape[1]:
            table = torch.cat([earlier, table])
        self._seen[label] = table
        return table


def _arguments(inputs: Any) -> dict[str, Tensor]:
    if data.is_data(inputs):
        return {"": data.tensor(inputs, "inputs", None)}
    return {
        f"inputs{pytree.keystr(path)}": data.tensor(leaf, "inputs", None)
        for path, leaf in pytree.tree_flatten_with_path(inputs)[0]
        if data.is_data(leaf)
    }


def _spread(table: Tensor) -> Tensor:
    return (table - table.nanmean(0)).square().nanmean(0).sqrt()


def _suspects(table: Tensor, small: bool) -> list[int]:
    """Medians, so that an outlier, or a column that is mostly zero, is none."""
    found = table.abs().nanmedian(0).values > _LARGE * (1 if len(table) > 3 else 10)
    if len(table) >= 32:
        found |= table.nanmedian(0).values.abs() > _OFFSET
    if small and len(table) >= 8:
        varies = (table - table.nanmedian(0).values).abs().nanmedian(0).values > 0
        found |= varies & (_spread(table) < _SMALL)
    return found.nonzero()[:, 0].tolist()


def _reaching(
    model: nn.Module, inputs: Any, x: Tensor, table: Tensor, columns: list[int]
) -> list[int]:
    """Those `columns` of the argument `x` that the model multiplies by a matrix as they are."""
    if not columns:
        return []
    weight = next(model.parameters())
    # Values that nothing else will equal, of each column's own size unless they may be indices.
    marks = table[:, columns].abs().nan_to_num(0).amax(0)
    whole = (table[:, columns].nan_to_num(0).frac() == 0).all(0)
    marks = marks.where(whole, marks * 0.9731).to(weight)

    def trial(leaf: Any) -> Any:
        if not data.is_data(leaf):
            return leaf
        part = data.tensor(leaf, "inputs", weight.device, weight.dtype)
        part = part[:2, :2] if part.ndim == 3 and takes_state(model) else part
        part = (part[:2] if part.ndim > 1 else part).nan_to_num(0, 0, 0)
        if part.ndim > 1 and part.shape[-1] == x.shape[-1]:
            part[..., columns] = marks.to(part)
        elif part.ndim == x.ndim == 1:
            part[:] = marks.to(part)
        return part

    given = trial(inputs) if data.is_data(inputs) else pytree.tree_map(trial, inputs)
    with _Products(marks) as products:
        data.try_out(model, given)
    return [column for column, hit in zip(columns, products.hits.tolist(), strict=True) if hit]


class _Products(TorchDispatchMode):
    """Notes which of the `marks` are in an operand of a matrix product."""

    def __init__(self, marks: Tensor) -> None:
        super().__init__()
        self.marks, self.hits = marks, torch.zeros_like(marks, dtype=torch.bool)

    def __torch_dispatch__(
        self,
        func: Callable[..., Any],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if func.__name__.partition(".")[0] in _PRODUCTS:
            for operand in args:
                if type(operand) is Tensor and operand.is_floating_point():
                    self.hits |= torch.isin(self.marks, operand.detach().flatten().to(self.marks))
        return func(*args, **kwargs or {})
