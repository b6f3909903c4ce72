"""What the tests of the Jacobians share."""

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ekf.jacobian.cells import ModuleCell
from torch_ekf.jacobian.layout import Layout
from torch_ekf.jacobian.static import ModuleCall


class Headed(nn.Module):
    def __init__(self, kind, width=3, **options):
        super().__init__()
        self.rnn, self.head = kind(2, width, batch_first=True, **options), nn.Linear(width, 1)

    def forward(self, x, state=None):
        hidden, state = self.rnn(x, state)
        return self.head(hidden), state


class Operators(TorchDispatchMode):
    """Lists the operators that run, views aside."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view:
            self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def layout_of(model):
    return Layout([{"params": list(model.parameters()), "p0": 1.0}], None)


def call_of(model):
    return ModuleCall(model, layout_of(model))


def cell_of(model):
    layout = layout_of(model)
    return ModuleCell(model, layout, torch.zeros(2, device=layout.device))


def row_by_row(output, sources):
    """The Jacobian from one plain backward pass a row."""
    sources = [p for p in sources if p.requires_grad]
    options = {"retain_graph": True, "materialize_grads": True}
    rows = [torch.autograd.grad(y, sources, **options) for y in output.flatten()]
    return torch.stack([torch.cat([g.to_dense().flatten() for g in row]) for row in rows]).double()
