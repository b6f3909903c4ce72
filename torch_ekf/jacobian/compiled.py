"""A `Network` as the tables that the kernels read."""

import numpy as np
import torch
from torch import Tensor

from .. import cpu as kernels
from .._tensors import Array, as_tensor
from . import inputs as data
from .layout import Layout, storage_table
from .network import Network
from .static import Deferred, Linear, check_width, is_too_large


class Compiled:
    """Holds the parameters' storage, so the addresses in its table stay valid.

    Without a layout no weight is trained, and it can only run forwards.
    """

    def __init__(
        self, network: Network, layout: Layout | None, table: np.ndarray, held: list[Tensor]
    ) -> None:
        self.network, self._held = network, held
        self.size, offsets = (0, {}) if layout is None else (layout.size, layout.offsets)
        rows, at = [], 0
        for weight, bias, activation, _, source, target in network.layers:
            units, fan_in = weight.shape
            bias_at = -1 if bias is None else at + weight.numel()
            columns = (offsets.get(id(weight), -1), offsets.get(id(bias), -1))
            rows.append(
                (source.start, fan_in, target.start, units, at, bias_at, *columns, activation)
            )
            at += weight.numel() + (0 if bias is None else units)
        settings = np.array([layer.setting for layer in network.layers], np.float64)
        self.tables = (table, np.array(rows, np.int64), settings)
        self.ports = (np.array(network.reads, np.int64), np.array(network.yields, np.int64))
        self.inputs, self.outputs = network.inputs, network.outputs

    @classmethod
    def of(cls, network: Network, layout: Layout | None) -> "Compiled | None":
        held = [p.detach() for layer in network.layers for p in layer[:2] if isinstance(p, Tensor)]
        table = storage_table(held)
        return None if table is None else cls(network, layout, table, held)

    def static(self, x: np.ndarray, with_jacobian: bool = True) -> tuple[Array, Array]:
        prediction = np.empty((len(x), self.outputs))
        H = np.zeros((prediction.size * with_jacobian, self.size))
        kernels.static_jacobian(*self.tables, x, prediction, H)
        return prediction, H

    def linearize(self, x: Tensor, layout: Layout) -> Linear:
        check_width(x, self.inputs)
        table, shape = data.doubles(x).reshape(-1, self.inputs), (*x.shape[:-1], self.outputs)
        rows = len(table) * self.outputs
        if not is_too_large(len(table), rows, layout):
            return Linear(shape, *self.static(table))
        H = Deferred(
            lambda part: as_tensor(self.static(table[part])[1]), len(table), rows, layout.p0
        )
        parts = [
            self.static(table[i : i + H.chunk], False)[0] for i in range(0, len(table), H.chunk)
        ]
        return Linear(shape, torch.cat([as_tensor(p) for p in parts]).to(layout.p0), H)

    def window(self, state: Array, window: Array, fresh: bool) -> tuple[Array, Array, Array]:
        """As `ModuleCell.window`."""
        second, prediction = np.empty_like(state), np.empty((len(state), self.outputs))
        H = np.zeros((prediction.size, self.size))
        kernels.window_jacobian(*self.tables, *self.ports, window, state, second, prediction, H)
        return second, prediction, H

    def simulate(self, u: np.ndarray, state: np.ndarray) -> np.ndarray:
        y = np.empty((len(u), self.outputs))
        kernels.simulate(*self.tables, *self.ports, u, state.copy(), y)
        return y
