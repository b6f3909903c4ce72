"""Between tensors and the float64 arrays that the kernels take."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from .tape.table import Doubles

DOUBLES = torch.empty(0, dtype=torch.float64, device="cpu")  # stands for the type
_NUMPY: dict[torch.dtype, np.dtype] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
}


def doubles(data: Tensor) -> Doubles:
    """On the same memory, if it is such an array already."""
    try:
        return np.asarray(data.numpy(), np.float64, "C")
    except (RuntimeError, TypeError):  # a graph, or a dtype that NumPy lacks
        return data.double().contiguous().numpy(force=True)


def side_by_side(batch: Sequence[Tensor]) -> Doubles:
    """Each sample's elements of all the tensors, as one row."""
    parts = [doubles(part).reshape(len(part), -1) for part in batch]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)


def aligned_zeros(*shape: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Zeros that start a cache line: they load sooner, and round alike wherever they were put."""
    item, count = np.dtype(dtype).itemsize, math.prod(shape)
    room = np.zeros(count + 64 // item, dtype)
    start = -room.ctypes.data % 64 // item
    return room[start : start + count].reshape(shape)


def scalar(value: float, dtype: torch.dtype) -> Tensor:
    if value < 1e38 and dtype in _NUMPY:  # half the time of scalar_tensor
        return torch.from_numpy(np.array(value, _NUMPY[dtype]))
    return torch.scalar_tensor(value, dtype=torch.float64, device="cpu").to(dtype)
