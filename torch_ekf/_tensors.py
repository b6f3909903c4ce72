"""Small things about tensors, devices and precision."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._C._dynamo.guards import TensorGuards

PLAIN = (Tensor, torch.nn.Parameter)
_MOST_CONSTANTS = 1024
_constants: dict[object, Tensor] = {}


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and nothing else."""
    return type(tensor) in PLAIN and not tensor.is_meta


def readable(tensor: Tensor) -> bool:
    """Whether Python can see the values without waiting for a device.

    A step asks only for the sake of errors, warnings and shortcuts, never to choose its maths.
    """
    return type(tensor) in PLAIN and tensor.is_cpu


def formed_as(*examples: Tensor) -> Callable[..., bool]:
    """A quick test that objects are like these in class, layout, device, dtype, shape and strides.

    It compares `requires_grad` too, and may say no because a mode such as autocast has changed.
    """
    sizes: Any = [[*tensor.shape] for tensor in examples]
    strides: Any = [[*tensor.stride()] for tensor in examples]
    return TensorGuards(*examples, dynamic_dims_sizes=sizes, dynamic_dims_strides=strides).check


def default_dtype(device: torch.device) -> torch.dtype:
    lacks_doubles = device.type == "mps" or (
        device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64
    )
    return torch.float32 if lacks_doubles else torch.float64


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """On `device`. Real numbers take any `dtype` given, or keep their own if the device has it."""
    if not tensor.is_floating_point():
        return tensor.to(device)
    dtype = dtype or (default_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype)
    # Never both at once, and float64 only where it exists: leaving MPS, that can copy nothing.
    if dtype.itemsize < tensor.itemsize:
        return tensor.to(dtype).to(device)
    return tensor.to(device).to(dtype)


def like(value: float | Tensor, reference: Tensor) -> Tensor:
    """`value` with the dtype and device of `reference`."""
    if not isinstance(value, Tensor):
        return reference.new_full((), value)  # filled on the device: a copy would wait for it
    if value.dtype is reference.dtype and value.device == reference.device:
        return value
    return moved(value, reference.device, reference.dtype)


def constant(reference: Tensor, *values: float) -> Tensor:
    """A vector of `values`, `like` the reference. It is made once and shared, so never write it."""
    key = values, reference.dtype, reference.device
    if type(reference) is Tensor and key in _constants:
        return _constants[key]
    made = torch.stack([like(value, reference) for value in values])
    # One that is only traced, or captured, has no values yet. None is dropped: a graph may use it.
    real = type(made) is Tensor and not (made.is_cuda and torch.cuda.is_current_stream_capturing())
    if real and len(_constants) < _MOST_CONSTANTS:
        _constants[key] = made
    return made


def zeroed_unless(mask: Tensor, values: Tensor) -> Tensor:
    return values.where(mask, constant(values, 0)[0])


def times(values: Tensor, factor: float | Tensor) -> Tensor:
    """The product, without an operator where the factor is the number 1."""
    return values if isinstance(factor, float) and factor == 1 else values * factor


def reduced(how: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """`how(values)`, such as their sum, without an operator where there is only one."""
    return values.view(()) if values.numel() == 1 else how(values)


def full_precision(reference: Tensor) -> AbstractContextManager[None]:
    """Turn off autocast and TF32: with ten bits of mantissa, P is soon indefinite."""
    if (
        reference.dtype is torch.float64
        and reference.is_cpu
        and not torch.is_autocast_enabled("cpu")
    ):
        return nullcontext()
    return _switched_off(reference)


@contextmanager
def _switched_off(reference: Tensor) -> Iterator[None]:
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
