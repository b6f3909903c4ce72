"""The user's data as float64 tables, and results back in the form that they came in."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from .search.records import Array


def is_labelled(value: Any) -> bool:
    """A DataFrame or a Series, told without importing pandas."""
    return hasattr(value, "iloc")


def column_names(value: Any) -> list[str] | None:
    if not is_labelled(value):
        return None
    if value.ndim == 2:
        return [str(name) for name in value.columns]
    return None if value.name is None else [str(value.name)]


def experiments(value: Any) -> list[Any]:
    """A list of arrays, or a (records, time, columns) array, is several. Nested lists are one."""
    if isinstance(value, (list, tuple)):
        plain = bool(value) and isinstance(value[0], (Real, list, tuple, type(None)))
        return [value] if plain else list(value)
    return list(value) if getattr(value, "ndim", 0) == 3 else [value]


def table(value: Any, what: str, names: Sequence[str] | None = None) -> Array:
    """`(time, columns)`, in which a gap is NaN. A DataFrame's columns are found by `names`."""
    if names is not None and is_labelled(value) and value.ndim == 2:
        present = column_names(value) or []
        if absent := [name for name in names if name not in present]:
            raise ValueError(
                f"{what} has no column {absent[0]!r}, only {present}. It needs {[*names]}."
            )
        if present != [*names]:
            value = value.iloc[:, [present.index(name) for name in names]]
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value if value.is_complex() else value.double()).numpy()
    kinds = [
        dtype.kind for dtype in np.ravel(getattr(value, "dtypes", getattr(value, "dtype", [])))
    ]
    try:
        if set(kinds) & set("cmM"):
            raise TypeError("it has dates or complex numbers")
        if is_labelled(value):
            value = value.astype("Float64").to_numpy(np.float64, na_value=np.nan)
        array = np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must hold real numbers only ({error}). Drop the other columns."
        ) from None
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} must be shaped (time, columns) or (time,), got {array.shape}.")
    if np.isinf(array).any():
        row = np.argwhere(np.isinf(array))[0, 0]
        raise ValueError(f"{what} holds infinity in row {row}. Put NaN there, to mark a gap.")
    return np.array(array[:, None] if array.ndim == 1 else array, order="C")


def like(result: Array, inputs: Any, names: Sequence[str], flat: bool) -> Any:
    """A DataFrame, a tensor or an array, as `inputs` is. `flat` makes one column a plain series."""
    if is_labelled(inputs):
        import pandas as pd

        index = inputs.index if len(inputs) == len(result) else None
        frame = pd.DataFrame(result, index, [*names])
        return frame.iloc[:, 0] if flat else frame
    result = result[:, 0] if flat else result
    if isinstance(inputs, torch.Tensor):
        dtype = inputs.dtype if inputs.is_floating_point() else torch.get_default_dtype()
        return torch.from_numpy(result).to(inputs.device, dtype)
    return result
