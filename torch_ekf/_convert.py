"""Whatever the user passes as data, as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def tensor(
    data: Any, name: str, device: torch.device | None, dtype: torch.dtype | None = None
) -> Tensor:
    """Detached, with any `device` given. Real numbers take any `dtype` given; integers stay."""
    if not isinstance(data, Tensor):
        try:
            data = torch.from_numpy(_array(data))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a list of numbers, got "
                f"{type(data).__name__}.{_culprits(data)}"
            ) from error
    elif data.is_inference():  # autograd cannot save these
        data = data.detach().clone()
    elif data.requires_grad:
        data = data.detach()
    if data.is_sparse:
        data = data.to_dense()
    if data.is_complex():
        raise TypeError(f"{name} is complex. Split it with torch.view_as_real.")
    if dtype is not None and data.dtype != dtype and data.is_floating_point():
        return data.to(device, dtype)
    return data if device is None or data.device == device else data.to(device)


def _array(data: Any) -> np.ndarray:
    """A copy that torch accepts. The masked entries of a masked array are NaN, and so skipped."""
    array = np.array(data, order="C")
    if array.dtype == object and hasattr(data, "isna"):  # pandas, with mixed or nullable columns
        array = np.where(data.isna(), np.nan, array).astype(np.float64)
    if isinstance(data, np.ma.MaskedArray) and data.mask.any():
        array = np.where(data.mask, np.nan, array)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _culprits(data: Any) -> str:
    kinds = data.dtypes.items() if hasattr(data, "columns") and hasattr(data, "isna") else ()
    names = [name for name, dtype in kinds if dtype.kind not in "biuf"]
    return f" Its columns {names} are not numeric: drop them, or use get_dummies." if names else ""


def is_data(value: Any) -> bool:
    """One array, rather than a model's several arguments."""
    if isinstance(value, (list, tuple)):
        return all(isinstance(v, (int, float)) or (type(v) is list and is_data(v)) for v in value)
    return hasattr(value, "__array__")
