"""Moving between tensors and the NumPy arrays that the kernels work on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

# A Tensor on the PyTorch path, an ndarray on the kernels. Code that takes one uses only what
# both kinds share.
Array: TypeAlias = Any

NUMPY_DTYPES: dict[torch.dtype, Any] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
}
PLAIN = (Tensor, torch.nn.Parameter)


def on_host(array: Array) -> bool:
    """Whether Python can branch on the values without waiting for a device."""
    return type(array) is np.ndarray or (type(array) in PLAIN and array.is_cpu)


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and nothing else."""
    return type(tensor) in PLAIN and not tensor.is_meta


def namespace(array: Array) -> ModuleType:
    return np if type(array) is np.ndarray else torch


def as_tensor(array: Array) -> Tensor:
    # A copy has torch's alignment. BLAS rounds by alignment, and resuming must be bit for bit.
    return torch.from_numpy(array).clone() if type(array) is np.ndarray else array


def like(value: Any, reference: Array) -> Array:
    """`value` with the kind, dtype and device of `reference`."""
    if type(reference) is np.ndarray:
        if isinstance(value, Tensor):
            value = value.numpy(force=True)
        return np.asarray(value, reference.dtype, order="C")
    if isinstance(value, (float, int)):
        return reference.new_full((), value)  # filled on the device: a copy would wait for it
    return torch.as_tensor(value).to(reference.device, reference.dtype)


def at_least(array: Array, floor: float) -> Array:
    return np.maximum(array, floor) if type(array) is np.ndarray else array.clamp_min(floor)


def scalar(value: Any, dtype: torch.dtype) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(dtype)
    if value < 1e38 and dtype in NUMPY_DTYPES:  # half the time of scalar_tensor
        return torch.from_numpy(np.array(value, NUMPY_DTYPES[dtype]))
    return torch.scalar_tensor(value, dtype=torch.float64, device="cpu").to(dtype)


@contextmanager
def full_precision(reference: Tensor) -> Iterator[None]:
    """Turn off autocast and TF32: with ten bits of mantissa, P is soon indefinite."""
    kind = reference.device.type
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if reference.dtype == torch.float32:
            for owner, name, exact in _matmul_switches():
                if (setting := getattr(owner, name)) not in (exact, "none"):
                    stack.callback(setattr, owner, name, setting)
                    setattr(owner, name, exact)
        yield


def _matmul_switches() -> list[tuple[object, str, str | bool]]:
    """Parents first: a switch that is unset reads as its parent, and must be left unset."""
    backends: Any = torch.backends
    if hasattr(backends, "fp32_precision"):  # torch 2.9 and later
        owners = (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul)
        return [(owner, "fp32_precision", "ieee") for owner in owners]
    return [(backends.cuda.matmul, "allow_tf32", False)]
