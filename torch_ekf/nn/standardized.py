"""A model that takes and gives the units of its data."""

import inspect
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _convert

_WRAPPERS: "weakref.WeakSet[InOwnUnits]" = weakref.WeakSet()


class InOwnUnits(nn.Module):
    """A module that scales its own data, and whose scales the filter's defaults then use."""

    input_mean: Tensor | None
    target_scale: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        _WRAPPERS.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _WRAPPERS.add(self)


class Standardized(InOwnUnits):
    r"""Wraps a static or recurrent model with the scaling of its data.

    $$y = \mu_y + \sigma_y \, f\big((x - \mu_x) / \sigma_x\big)$$

    The means and deviations are those of each column (the last dimension), without NaN. They are
    the buffers `input_mean`, `input_scale`, `target_mean` and `target_scale`, so they are saved
    and moved with the model. A constant column is only centred. Columns of 0 and 1, or of -1 and
    1, class labels, and the indices of an embedding are left as they are.

    `forward(x, state=None)` returns what the model does, with any state untouched, for two more
    operations a column. The filter's defaults train it as they would train the bare model on
    standardised data. Losses, and any `r` or `noise_bound` that you give, are in your units.

    Args:
        model: Takes one tensor, and a state if it is recurrent.
        inputs: The training inputs: an array, tensor or frame, or a list of records. `None` leaves
            the inputs unscaled.
        targets: The same for the targets.

    Examples:
        >>> x = 1013 + 8 * torch.randn(400, 1)
        >>> y = 0.002 * x
        >>> model = ekf.nn.Standardized(torch.nn.Linear(1, 1), x, y)
        >>> history = ekf.fit(ekf.GEKF(model), x, y, epochs=3, progress=False)
        >>> round(model(torch.tensor([[1000.0]])).item(), 3)
        2.0
    """

    input_mean: Tensor | None
    input_scale: Tensor | None
    target_mean: Tensor | None
    target_scale: Tensor | None

    def __init__(self, model: nn.Module, inputs: Any, targets: Any) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        self.model = model
        x, y = _records(inputs, "inputs"), _records(targets, "targets")
        if x and y and x[0].ndim == 3 and y[0].shape == x[0].shape[:2]:  # (records, time)
            y = [part[..., None] for part in y]
        embeds = any(isinstance(m, (nn.Embedding, nn.EmbeddingBag)) for m in model.modules())
        if embeds and not any(part.is_floating_point() for part in x):
            x = []
        # Whole numbers are labels if the model turns out to have more outputs than they columns.
        self.whole_targets = not any((part.double().frac().abs() > 0).any() for part in y)
        like = next((p for p in model.parameters() if p.is_floating_point()), torch.empty(0))
        for side, records in ("input", x), ("target", y):
            mean, scale = _moments(records, f"{side}s", like) if records else (None, None)
            self.register_buffer(f"{side}_mean", mean)
            self.register_buffer(f"{side}_scale", scale)

    def forward(self, x: Tensor, state: Any = None) -> Any:
        x = _standardize(x, self.input_mean, self.input_scale)
        output = self.model(x) if state is None else self.model(x, state)
        y, *rest = output if isinstance(output, (tuple, list)) else (output,)
        y = _in_units(y, self.target_mean, self.target_scale, self.whole_targets)
        return (y, *rest) if isinstance(output, (tuple, list)) else y

    def __prepare_scriptable__(self) -> nn.Module:
        """TorchScript needs a `forward` with one return type."""
        return _ScriptedRecurrent(self) if takes_state(self) else _ScriptedStatic(self)


def _standardize(x: Tensor, mean: Tensor | None, scale: Tensor | None) -> Tensor:
    if mean is None or scale is None:
        return x
    if mean.shape[0] > 1 and x.shape[-1] != mean.shape[0]:
        raise ValueError(
            f"Standardized was given {mean.shape[0]} columns of inputs, but these have "
            f"{x.shape[-1]}. Give the same columns, in the last dimension."
        )
    return (x - mean) / scale


def _in_units(y: Tensor, mean: Tensor | None, scale: Tensor | None, whole: bool) -> Tensor:
    if mean is None or scale is None:
        return y
    outputs = y.shape[-1] if y.ndim > 1 else mean.shape[0]
    if outputs != mean.shape[0]:
        if whole:
            return y
        if mean.shape[0] > 1:
            raise ValueError(
                f"Standardized was given {mean.shape[0]} columns of targets, but the model has "
                f"{outputs} outputs. Give a column for each output, or targets=None."
            )
    return y * scale + mean


class _Scripted(nn.Module):
    def __init__(self, source: Standardized) -> None:
        super().__init__()
        self.model, self.whole_targets = source.model, source.whole_targets
        self._buffers.update(source._buffers)


class _ScriptedStatic(_Scripted):
    def forward(self: Any, x: Tensor) -> Tensor:
        y = self.model(_standardize(x, self.input_mean, self.input_scale))
        return _in_units(y, self.target_mean, self.target_scale, self.whole_targets)


class _ScriptedRecurrent(_Scripted):
    def forward(self: Any, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        y, after = self.model(_standardize(x, self.input_mean, self.input_scale), state)
        return _in_units(y, self.target_mean, self.target_scale, self.whole_targets), after


def _records(data: Any, name: str) -> list[Tensor]:
    if data is None:
        return []
    parts = data if isinstance(data, (list, tuple)) and not _convert.is_data(data) else [data]
    return [_convert.tensor(part, name, torch.device("cpu")) for part in parts]


def _moments(records: list[Tensor], name: str, like: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the scale of each column."""
    widths = {part.shape[-1] if part.ndim > 1 else 1 for part in records}
    if len(widths) > 1 or not sum(part.numel() for part in records):
        raise ValueError(
            f"{name} is shaped {', '.join(str(tuple(part.shape)) for part in records)}. Give at "
            "least one row, and the same columns in every record."
        )
    width = widths.pop()
    table = torch.cat([part.double().reshape(-1, width) for part in records])
    missing = ~table.isfinite()
    table = table.masked_fill(missing, torch.nan)
    mean = table.nanmean(0)
    scale = (table - mean).square().nanmean(0).sqrt()
    flags = (missing | (table == 0) | (table == 1)).all(0) | (missing | (table.abs() == 1)).all(0)
    constant = scale <= torch.finfo(like.dtype).eps * mean.abs()  # to the model, at least
    return mean.where(~flags, 0).to(like), scale.where(~(flags | constant), 1).to(like)


def takes_state(model: nn.Module) -> bool:
    """Whether `forward` has a recurrent model's signature."""
    while isinstance(model, Standardized):
        model = model.model
    if isinstance(model, torch.jit.ScriptModule):
        names = [argument.name for argument in model.forward.schema.arguments]  # type: ignore[attr-defined]
    else:
        names = list(inspect.signature(getattr(model, "_orig_mod", model).forward).parameters)
    return "state" in names or "hx" in names


def wrapper_in(model: nn.Module) -> InOwnUnits | None:
    return next((m for m in model.modules() if isinstance(m, InOwnUnits)), None)


def wrapper_of(parameters: Iterable[Tensor]) -> InOwnUnits | None:
    """For an optimizer that was given parameters, and so cannot look in the model."""
    own = set(map(id, parameters))
    return next((m for m in _WRAPPERS if not own.isdisjoint(map(id, m.parameters()))), None)


def fill_gaps(model: nn.Module, inputs: Tensor) -> Tensor:
    """`inputs`, with what is not finite replaced by what the model reads as zero."""
    wrapper = wrapper_in(model)
    mean = None if wrapper is None else wrapper.input_mean
    if mean is None or mean.shape != inputs.shape[-1:]:
        return inputs.nan_to_num(0, 0, 0)
    return inputs.where(inputs.isfinite(), mean.to(inputs))
