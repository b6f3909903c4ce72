"""Random compositions of the covered operators are held to autograd."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.tape.autograd import assert_recurrent, assert_static, recurrent_tape_of, tape_of
from tests.tape.test_operators import KINKED, SMOOTH

WIDTH = 4
# A solve can amplify rounding without bound.
FUNCTIONS = {name: f for name, f in {**SMOOTH, **KINKED}.items() if name != "solve"}
JOINS = {
    "add": torch.add,
    "multiply": torch.mul,
    "maximum": torch.maximum,
    "gate": lambda a, b: a * b.sigmoid(),
    "splice": lambda a, b: torch.cat([a[:, 1:3], b[:, ::2]], 1),
}
KINDS = ("trained", "frozen", "tied", "transposed", "without-bias")


class Composed(nn.Module):
    """Each node reads two earlier ones: `tanh(layer(function(join(a, b))))`, behind a mixer."""

    def __init__(self, nodes):
        super().__init__()
        self.nodes, self.mixer, self.layers = nodes, nn.Linear(WIDTH, WIDTH), nn.ModuleList()
        for function, _, kind, _, _ in nodes:
            width = FUNCTIONS[function](torch.rand(2, WIDTH).double())[0].numel()
            layer = nn.Linear(width, WIDTH, bias=kind != "without-bias")
            if kind == "tied" and width == WIDTH:
                layer.weight = self.mixer.weight
            if kind == "transposed":
                layer.weight = nn.Parameter(torch.randn(width, WIDTH).T / 2)
            self.layers.append(layer.requires_grad_(kind != "frozen"))

    def forward(self, *signals):
        signals = list(signals)
        for (function, join, _, a, b), layer in zip(self.nodes, self.layers, strict=True):
            joined = JOINS[join](signals[-1 - a % len(signals)], signals[b % len(signals)])
            features = FUNCTIONS[function](self.mixer(joined)).reshape(len(joined), -1)
            signals.append(layer(features).tanh())
        return signals[-1] + signals[-2]


class Looped(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell = cell

    def forward(self, x, state=None):
        state, outputs = torch.zeros_like(x[:, 0]) if state is None else state, []
        for u in x.unbind(1):
            state = self.cell(u, state)
            outputs.append(state[:, :1])
        return torch.stack(outputs, 1), state


def nodes(most):
    choices = (st.sampled_from([*options]) for options in (FUNCTIONS, JOINS, KINDS))
    node = st.tuples(*choices, st.integers(0, 1), st.integers(0, 5))
    return st.lists(node, min_size=1, max_size=most)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(nodes(4), st.integers(1, 4), st.integers(0, 1000))
def test_a_static_module(nodes, samples, seed):
    torch.manual_seed(seed)
    model, (x, z) = Composed(nodes).double(), torch.randn(2, samples, WIDTH).double()
    assert_static(tape_of(model, x, z), model, x, z, tolerance=1e-9)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(nodes(2), st.booleans(), st.integers(0, 1000))
def test_a_recurrent_module(nodes, fresh, seed):
    torch.manual_seed(seed)
    model, u = Looped(Composed(nodes)).double(), torch.randn(3, 2, WIDTH).double()
    state = None if fresh else torch.randn(3, WIDTH).double()
    assert_recurrent(recurrent_tape_of(model, u[0, 0]), model, u, state, tolerance=1e-9)
