"""A state-space model with a linear path beside one tanh layer."""

import torch
from torch import Tensor, nn

from ._sequences import check_sizes, starting_state


class StateSpace(nn.Module):
    r"""Nonlinear state-space model that starts stable and nearly linear.

    $$z = [x_t, u_t, 1], \qquad [x_{t+1}, y_t] = L z + V \tanh(W z)$$

    `hidden` holds $W$, and `output` holds $[L, V]$; their biases are the columns for the
    constant. `forward(x, state=None)` maps `(batch, time, inputs)` to `(batch, time, outputs)`
    and the final state, `(batch, states)`. A time step costs one multiply-add per weight.

    Args:
        inputs: Width of $u$.
        states: Width of $x$: the order of the plant, or a little more.
        outputs: Width of $y$.
        hidden: Number of tanh units.
        slow: Starts the poles at 0.95, 0.925, ... instead of 0.5, for a plant that is sampled far
            faster than it moves. Its nonlinearity is then found more often, but on other plants
            seeds differ more.

    Examples:
        >>> net = ekf.nn.StateSpace(inputs=1, states=2, outputs=1, hidden=10)
        >>> y, state = net(torch.zeros(4, 50, 1))
        >>> y.shape, state.shape
        (torch.Size([4, 50, 1]), torch.Size([4, 2]))
    """

    def __init__(
        self, inputs: int, states: int, outputs: int, hidden: int, *, slow: bool = False
    ) -> None:
        super().__init__()
        check_sizes(inputs=inputs, states=states, outputs=outputs, hidden=hidden)
        self.inputs, self.states, self.outputs = inputs, states, outputs
        self.slow = slow
        self.hidden = nn.Linear(states + inputs, hidden)
        self.output = nn.Linear(states + inputs + hidden, states + outputs)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights: 0.5 I on the state, plus uniform noise that is smallest on V."""
        direct = self.states + self.inputs
        bound = (direct + 1) ** -0.5
        nonlinear_bound = 0.1 * self.hidden.out_features**-0.5
        self.hidden.weight.uniform_(-bound, bound)
        self.hidden.bias.uniform_(-bound, bound)
        self.output.weight[:, :direct].uniform_(-0.3 * bound, 0.3 * bound)
        self.output.weight[:, direct:].uniform_(-nonlinear_bound, nonlinear_bound)
        self.output.bias.uniform_(-0.3 * bound, 0.3 * bound)
        weight, bias = self.output.weight[: self.states], self.output.bias[: self.states]
        paces = [min(1.0, 0.1 * 1.5 ** min(i, 6)) if self.slow else 1.0 for i in range(self.states)]
        pace = bias.new_tensor(paces)
        weight *= pace[:, None]
        bias *= pace
        weight.diagonal().add_(1 - 0.5 * pace)

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        state = starting_state(x, state, self.inputs, self.states)
        outputs = []
        for u in x.unbind(1):
            z = torch.cat([state, u], 1)
            both = self.output(torch.cat([z, self.hidden(z).tanh()], 1))
            state, y = both.split([self.states, self.outputs], 1)
            outputs.append(y)
        return torch.stack(outputs, 1), state
