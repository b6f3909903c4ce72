"""The trainable parameters as one vector."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._commit import Writes
from .._tensors import default_dtype
from . import graph

Groups = list[dict[str, Any]]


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
        self.sizes = [p.numel() for p in self.parameters]
        self.shapes = [tuple(p.shape) for p in self.parameters]
        self.epsilon = max(torch.finfo(p.dtype).eps for p in self.parameters)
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

    def read(self) -> Tensor:
        return self.join([p.detach() for p in self.parameters], 1)[0]

    def writes(self, delta: Tensor) -> Writes:
        """To the parameters themselves, whose storage a forward pass may have replaced."""
        parts = zip(delta.split(self.sizes), self.parameters, strict=True)
        return [partial(torch._foreach_add_, self.parameters, [d.view(p.shape) for d, p in parts])]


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
