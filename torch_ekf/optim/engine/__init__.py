"""The two engines. `TensorEngine` is the interface, and `CpuEngine` does a part of it faster."""

from torch import nn

from ... import cpu
from ..._tensors import readable
from ...filter.running import Filter
from ...jacobian.layout import Layout
from .tensor import TensorEngine


def choose(
    own: Filter, layout: Layout, model: nn.Module | None, old: TensorEngine | None
) -> TensorEngine:
    """The engine for these weights and settings, in place of any `old` one."""
    backend = own.settings.backend
    if backend == "torch":
        return TensorEngine(own, layout, model, 'backend="torch" asks for it')
    if not all(map(readable, layout.parameters)):
        if backend == "numba":
            raise ValueError(
                f'backend="numba" has no kernel for weights on {layout.device}. Move the model to '
                'the CPU, or use backend="auto".'
            )
        return TensorEngine(own, layout, model, f"the weights are on {layout.device}")
    cpu.load()
    from .compiled import CpuEngine

    return CpuEngine(own, layout, model, old)
