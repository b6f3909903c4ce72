"""A `Network`'s Jacobians as batched tensor operations: no autograd, no loop over samples."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..filter.covariance.blocks import Blocks
from ..filter.covariance.factored import Factored, LayerFactors
from . import network as kinds
from .layout import Layout
from .network import Network

_ELEMENTWISE: dict[int, Any] = {
    kinds.SIGMOID: lambda x, _: x.sigmoid(),
    kinds.LEAKY_RELU: functional.leaky_relu,
    kinds.ELU: functional.elu,
    kinds.SOFTPLUS: functional.softplus,
    kinds.SILU: lambda x, _: functional.silu(x),
    kinds.GELU: lambda x, _: functional.gelu(x),
}
Pass = tuple[Tensor, list[Tensor | None]]  # the signals, and each layer's slope unless it is 1


def _activate(kind: int, setting: float, drive: Tensor) -> tuple[Tensor, Tensor | None]:
    if kind == kinds.IDENTITY:
        return drive, None
    if kind == kinds.TANH:
        y = drive.tanh()
        return y, 1 - y * y
    with torch.enable_grad():
        y = _ELEMENTWISE[kind](drive.requires_grad_(), setting)
        return y.detach(), torch.autograd.grad(y.sum(), drive)[0]


class Layered:
    """Computes in the dtype of P, whatever the model's."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self.network, self.layout = network, layout
        self.states, self.outputs = network.states, network.outputs
        self.width = network.layers[-1].target.stop
        self.reads = torch.tensor(network.reads).to(layout.device)
        self.yields = torch.tensor(network.yields).to(layout.device)
        signals = torch.arange(self.width, device=layout.device)
        self.seeds = (self.yields[:, None] == signals).to(layout.dtype)

    def _weights(self) -> list[tuple[Tensor, Tensor | None]]:
        dtype = self.layout.dtype
        return [
            (weight.detach().to(dtype), None if bias is None else bias.detach().to(dtype))
            for weight, bias, *_ in self.network.layers
        ]

    def _forward(self, weights: list[Any], given: Tensor) -> Pass:
        z = given.new_zeros(len(given), self.width).index_copy_(1, self.reads, given)
        slopes = []
        for layer, (weight, bias) in zip(self.network.layers, weights, strict=True):
            drive = functional.linear(z[:, layer.source], weight, bias)
            z[:, layer.target], slope = _activate(layer.activation, layer.setting, drive)
            slopes.append(slope)
        return z, slopes

    def _backward(self, weights: list[Any], slopes: list[Any], g: Tensor) -> list[Tensor]:
        """Carry (samples, rows, signals) back in place. Returns ψ, by each layer's drive."""
        by_drive = []
        for layer, (weight, _), slope in list(
            zip(self.network.layers, weights, slopes, strict=True)
        )[::-1]:
            d = g[..., layer.target] if slope is None else g[..., layer.target] * slope[:, None]
            g[..., layer.source].add_(d @ weight)
            by_drive.append(d)
        return by_drive[::-1]

    def _jacobian(self, signals: list[Tensor], by_drive: list[list[Tensor]]) -> Tensor:
        """Sum the outer products over time steps: (samples * rows, weights)."""
        z, parts = torch.stack(signals, 1), {}  # type: Tensor, dict[int, Tensor]
        for layer, steps in zip(self.network.layers, zip(*by_drive, strict=True), strict=True):
            d = torch.stack(steps, 3)
            for p in layer[:2]:
                if id(p) in self.layout.offsets:
                    part = d.flatten(1, 2) @ z[..., layer.source] if p is layer.weight else d.sum(3)
                    parts[id(p)] = parts[id(p)] + part if id(p) in parts else part
        rows = len(z) * by_drive[0][0].shape[1]
        return self.layout.join([parts.get(id(p)) for p in self.layout.parameters], rows)

    def _static_pass(self, x: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        weights = self._weights()
        z, slopes = self._forward(weights, x)
        prediction = z[:, self.width - self.outputs :].where(x.isfinite().all(1, True), torch.nan)
        return prediction, z, self._backward(weights, slopes, self.seeds.repeat(len(x), 1, 1))

    def static(self, x: Tensor, with_jacobian: bool = True) -> tuple[Tensor, Any]:
        prediction, z, by_drive = self._static_pass(x)
        return prediction, self._jacobian([z], [by_drive]) if with_jacobian else None

    def node_plan(self, P: Blocks) -> list[tuple[Tensor, int]] | None:
        """Each layer's (units, size) weights and first entry, if its nodes are P's blocks."""
        plan, covered, offsets = [], 0, self.layout.offsets
        sizes = torch.from_numpy(P.sizes)
        order, starts = torch.from_numpy(P.host_order), sizes.cumsum(0) - sizes
        for layer in self.network.layers:
            own = [p for p in layer[:2] if isinstance(p, Tensor)]
            if any(id(p) not in offsets for p in own):
                return None
            spans = [offsets[id(p)] + torch.arange(p.numel()).view(len(p), -1) for p in own]
            columns = torch.cat(spans, 1)
            at = int((order == columns[0, 0]).nonzero())
            block = int((starts < at).sum())
            fits = bool((sizes[block : block + len(columns)] == columns.shape[1]).all())
            if not (fits and order[at : at + columns.numel()].equal(columns.flatten())):
                return None
            plan.append((columns.to(self.layout.device), int(sizes[:block].square().sum())))
            covered += columns.numel()
        distinct = len({entry for _, entry in plan}) == len(plan)  # a layer may be used twice
        return plan if distinct and covered == self.layout.size else None

    def factored(self, x: Tensor, plan: list[tuple[Tensor, int]]) -> tuple[Tensor, Factored]:
        prediction, z, by_drive = self._static_pass(x)
        factors = []
        for layer, d, place in zip(self.network.layers, by_drive, plan, strict=True):
            u = functional.pad(z[:, layer.source], (0, int(layer.bias is not None)), value=1.0)
            factors.append(LayerFactors(u, d, *place))
        return prediction, Factored(factors, self.layout.size)

    def cell(self, state: Tensor, u: Tensor, fresh: bool) -> tuple[Tensor, Tensor, Tensor]:
        """One time step's [next state, outputs], and its Jacobians by state and by weights."""
        weights = self._weights()
        z, slopes = self._forward(weights, torch.cat([state, u], 1))
        g = self.seeds.repeat(len(u), 1, 1)
        by_weight = self._jacobian([z], [self._backward(weights, slopes, g)])
        by_state = g.index_select(2, self.reads[: self.states])
        return z.index_select(1, self.yields), by_state, by_weight.view(*g.shape[:2], -1)

    def window(self, state: Tensor, window: Tensor, fresh: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Run (time, streams, inputs). Gives the state one step on, the last output, and its H."""
        weights, passes, states = self._weights(), [], [state]
        old, new = self.reads[: self.states], self.yields[: self.states]
        for u in window:
            passes.append(self._forward(weights, torch.cat([states[-1], u], 1)))
            states.append(passes[-1][0].index_select(1, new))
        g, by_drive = self.seeds[self.states :].repeat(len(state), 1, 1), []
        for _, slopes in reversed(passes):
            by_drive.append(self._backward(weights, slopes, g))
            g = torch.zeros_like(g).index_copy_(2, new, g.index_select(2, old))
        H = self._jacobian([z for z, _ in reversed(passes)], by_drive)
        return states[1], passes[-1][0].index_select(1, self.yields[self.states :]), H
