"""The trainable parameters as one vector."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import cpu as kernels
from .._commit import Writes
from .._tensors import NUMPY_DTYPES, PLAIN, Array, as_tensor, like, on_host
from . import graph

Groups = list[dict[str, Any]]


def storage_table(tensors: Sequence[Tensor]) -> np.ndarray | None:
    """Address, length and item size of each tensor, or None if a kernel cannot reach one."""
    if all(on_host(t) and t.dtype in NUMPY_DTYPES and t.is_contiguous() for t in tensors):
        return np.array([(t.data_ptr(), t.numel(), t.itemsize) for t in tensors], np.int64)
    return None


def signatures(parameters: Sequence[Tensor]) -> list[tuple[Any, ...]]:
    """They change whenever a view of a parameter's storage, or its columns of H, go stale."""
    return [
        (
            p.data_ptr() if type(p) in PLAIN else p.device,
            p.dtype,
            p.shape,
            p.is_contiguous(),
            p.requires_grad,
        )
        for p in parameters
    ]


def default_dtype(device: torch.device) -> torch.dtype:
    lacks_doubles = device.type == "mps" or (
        device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64
    )
    return torch.float32 if lacks_doubles else torch.float64


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On `device`, in its own dtype if the device has that."""
    return tensor.to(device, default_dtype(device) if tensor.dtype == torch.float64 else None)


class Layout:
    """Valid until a parameter is added, frozen, moved or given other storage."""

    def __init__(self, groups: Groups, dtype: torch.dtype | None) -> None:
        self.parameters: list[Tensor] = []
        self.offsets: dict[int, int] = {}  # by id of the parameter
        self.slots: dict[tuple[int, int], tuple[int, tuple[int, ...]]] = {}  # offset and shape
        self.spans: list[slice] = []  # of each group
        self.size = 0
        for g, group in enumerate(groups):
            start = self.size
            for i, p in enumerate(group["params"]):
                if p.requires_grad and id(p) not in self.offsets and _check(p).numel():
                    self.parameters.append(p)
                    self.offsets[id(p)], self.slots[g, i] = self.size, (self.size, tuple(p.shape))
                    self.size += p.numel()
            self.spans.append(slice(start, self.size))
        self.device = self._common_device()
        self.dtype = default_dtype(self.device) if dtype is None else dtype
        if self.dtype.itemsize > default_dtype(self.device).itemsize:
            raise ValueError(
                f"{self.device} has no float64. Leave dtype out, or use torch.float32."
            )
        self.p0 = torch.empty(self.size, dtype=self.dtype, device=self.device)
        self.q_scale: Tensor | None = None  # of each weight, where the default Q follows p0
        self.read_priors(groups)
        # These share storage and version counter with the parameters, and keep `table` valid.
        self.values = [p.detach() for p in self.parameters]
        self.sizes = [p.numel() for p in self.parameters]
        self.shapes = [tuple(p.shape) for p in self.parameters]
        self.table = storage_table(self.values)
        self.narrow = any(p.dtype == torch.float16 for p in self.parameters)  # ends at 65,504

    def read_priors(self, groups: Groups) -> None:
        for (g, i), (offset, shape) in self.slots.items():
            p0, own = groups[g]["p0"], self.p0[offset : offset + math.prod(shape)]
            if not isinstance(p0, list):
                own.fill_(p0)
            elif p0[i].shape == shape:
                own.copy_(p0[i].flatten())
            else:
                raise ValueError(
                    f"A parameter is now shaped {shape}, and its p0 {tuple(p0[i].shape)}. Make a "
                    "new optimizer, or put a tensor of the new shape in its group's p0."
                )
        self.q_scale = None
        for group, span in zip(groups, self.spans, strict=True):
            if group.get("q_per_p0"):
                self.q_scale = torch.ones_like(self.p0) if self.q_scale is None else self.q_scale
                self.q_scale[span] = group["q_per_p0"] * self.p0[span]

    def follow_storage(self) -> None:
        """A forward pass may have given a parameter other storage, by assigning its `.data`."""
        pairs = zip(self.parameters, self.values, strict=True)
        if any(type(p) in PLAIN and p.data_ptr() != value.data_ptr() for p, value in pairs):
            values = [p.detach() for p in self.parameters]
            vars(self).update(values=values, table=storage_table(values))

    def _common_device(self) -> torch.device:
        devices = {p.device for p in self.parameters}
        if not devices:
            raise ValueError("Every parameter is frozen. Set requires_grad on those to train.")
        if len(devices) > 1:
            raise ValueError(
                f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}), "
                "but P needs one. Move the whole model to one device."
            )
        return devices.pop()

    def sources_in(self, old: "Layout") -> Tensor:
        """Each weight's index in an earlier layout, or -1 if it was not there."""
        source = torch.full((self.size,), -1, device="cpu")
        for (slot, (offset, shape)), size in zip(self.slots.items(), self.sizes, strict=True):
            if slot in old.slots and old.slots[slot][1] == shape:
                source[offset : offset + size] = old.slots[slot][0] + torch.arange(
                    size, device="cpu"
                )
        return source

    def join(self, parts: Sequence[Tensor | None], rows: int) -> Tensor:
        """Per-parameter blocks of a Jacobian as one matrix. None is zeros."""
        return graph.join(parts, self.parameters, rows, self.p0)

    def read(self, reference: Array) -> Array:
        if type(reference) is np.ndarray and self.table is not None:
            out = np.empty(self.size, reference.dtype)
            kernels.read_weights(self.table, out)
            return out
        return like(self.join(self.values, 1)[0], reference)

    def writes(self, delta: Array) -> Writes:
        if type(delta) is np.ndarray and self.table is not None:
            return [
                partial(kernels.add_to_weights, self.table, delta),
                partial(torch.autograd.graph.increment_version, self.values),
            ]
        parts = zip(self.values, as_tensor(delta).split(self.sizes), strict=True)
        return [partial(value.add_, part.view(value.shape)) for value, part in parts]


def _check(p: Tensor) -> Tensor:
    if isinstance(p, torch.nn.parameter.UninitializedParameter):
        raise ValueError(
            "A lazy layer has no weights yet. Call the model once, then make the optimizer."
        )
    if p.is_inference():
        raise ValueError(
            "The model was made or moved under torch.inference_mode(), so its weights cannot "
            "change. Make it outside, or train a copy.deepcopy of it."
        )
    if not p.is_floating_point() or p.is_sparse:
        raise TypeError(
            f"A parameter shaped {tuple(p.shape)} is complex or sparse, and the filter needs real, "
            "dense ones. Store it as real numbers, or freeze it."
        )
    return p
