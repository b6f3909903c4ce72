"""The recurrent multilayer perceptron of Puskorius & Feldkamp."""

import re

import torch
from torch import Tensor, nn

from ._sequences import starting_state

_ARCHITECTURE = re.compile(r"[1-9]\d*(-[1-9]\d*R?)+")


class Layer(nn.Module):
    """One layer of an RMLP. A row of `weight` is one node: its inputs, then its feedback."""

    def __init__(self, inputs: int, units: int, recurrent: bool, squash: bool) -> None:
        super().__init__()
        self.inputs, self.units, self.squash = inputs, units, squash
        self.states = units if recurrent else 0
        self.weight = nn.Parameter(torch.empty(units, inputs + self.states))
        self.bias = nn.Parameter(torch.empty(units))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        bound = self.weight.shape[1] ** -0.5
        nn.init.uniform_(self.weight, -bound, bound)
        nn.init.uniform_(self.bias, -bound, bound)

    def forward(self, x: Tensor, state: Tensor) -> Tensor:
        drive = nn.functional.linear(x, self.weight[:, : self.inputs], self.bias)
        if self.states == 0:
            return drive.tanh() if self.squash else drive
        feedback = self.weight[:, self.inputs :].T
        outputs = []
        for drive_now in drive.unbind(1):
            state = torch.addmm(drive_now, state, feedback)
            if self.squash:
                state = state.tanh()
            outputs.append(state)
        return torch.stack(outputs, 1)

    def extra_repr(self) -> str:
        return f"{self.inputs}, {self.units}, recurrent={self.states > 0}, tanh={self.squash}"


class RMLP(nn.Module):
    r"""Recurrent multilayer perceptron: tanh layers and a linear output.

    A layer marked `R` also sees its own last output:

    $$h_t = \tanh(W [x_t, h_{t-1}] + b)$$

    `forward(x, state=None)` maps `(batch, time, inputs)` to `(batch, time, outputs)` and the
    final state, `(batch, states)`: the recurrent layers' outputs side by side. A time step costs
    one multiply-add per weight.

    Args:
        architecture: Layer widths from input to output, such as `"15-20R-15R-10R-1"`.

    Examples:
        >>> net = ekf.nn.RMLP("1-10R-1")
        >>> y, state = net(torch.zeros(4, 50, 1))
        >>> y.shape, state.shape
        (torch.Size([4, 50, 1]), torch.Size([4, 10]))
    """

    def __init__(self, architecture: str) -> None:
        super().__init__()
        if not isinstance(architecture, str) or not _ARCHITECTURE.fullmatch(architecture.upper()):
            raise ValueError(
                f"Cannot read the architecture {architecture!r}. Join the layer widths with '-', "
                "inputs first, and mark recurrent layers with R, as in '1-10R-1'."
            )
        names = architecture.upper().split("-")
        widths = [int(name.rstrip("R")) for name in names]
        layers = [
            Layer(widths[i - 1], widths[i], names[i].endswith("R"), squash=i < len(names) - 1)
            for i in range(1, len(names))
        ]
        self.layers = nn.ModuleList(layers)
        self._state_sizes = [layer.states for layer in layers]
        self.inputs, self.states, self.outputs = widths[0], sum(self._state_sizes), widths[-1]

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        state = starting_state(x, state, self.inputs, self.states)
        final = []
        parts = state.split(self._state_sizes, 1)
        for index, layer in enumerate(self.layers):
            own = parts[index]
            x = layer(x, own)
            final.append(x[:, -1] if own.shape[1] > 0 else own)
        return x, torch.cat(final, 1)
