"""Models as users write them."""

import torch
from torch import Tensor, nn


class Handwritten(nn.Module):
    """8-15-1, as a class."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(8, 15), nn.Linear(15, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).tanh())


class WithHead(nn.Module):
    """Eight units of `nn.RNN`, `nn.GRU` or `nn.LSTM`, and a linear output."""

    inputs = 1

    def __init__(self, kind: type[nn.RNNBase]) -> None:
        super().__init__()
        self.core, self.head = kind(1, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, x: Tensor, state: object = None) -> tuple[Tensor, object]:
        hidden, state = self.core(x, state)
        return self.head(hidden), state


class Oscillator(nn.Module):
    """A grey box: a spring, a damper and a network for the other forces, integrated by RK4."""

    inputs, interval = 1, 0.1

    def __init__(self) -> None:
        super().__init__()
        self.physics = nn.Parameter(torch.tensor([1.0, 0.3]))
        self.other = nn.Sequential(nn.Linear(3, 10), nn.Tanh(), nn.Linear(10, 1))

    def rates(self, x: Tensor, u: Tensor) -> Tensor:
        position, speed = x.split(1, 1)
        force = u - self.physics[0] * position - self.physics[1] * speed
        return torch.cat([speed, force + self.other(torch.cat([x, u], 1))], 1)

    def forward(self, inputs: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        x, positions = inputs.new_zeros(len(inputs), 2) if state is None else state, []
        for u in inputs.unbind(1):
            positions.append(x[:, :1])
            rates = [self.rates(x, u)]
            for share in (0.5, 0.5, 1.0):
                rates.append(self.rates(x + share * self.interval * rates[-1], u))
            x = x + self.interval / 6 * (rates[0] + 2 * (rates[1] + rates[2]) + rates[3])
        return torch.stack(positions, 1), x
