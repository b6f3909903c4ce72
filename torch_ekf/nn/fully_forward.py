"""The fully forward connected recurrent network of Wang & Huang."""

import torch
from torch import Tensor, nn

from ._sequences import check_sizes, starting_state


class FullyForwardRNN(nn.Module):
    r"""Recurrent network whose hidden nodes are updated one after another.

    A node sees the new outputs of the nodes before it, and the last outputs of the others, its
    own included (Wang & Huang 2011, eq. 1-3):

    $$h_{i,t} = \tanh\Big(U_i x_t + \sum_{j<i} W_{ij} h_{j,t}
    + \sum_{j \ge i} W_{ij} h_{j,t-1} + b_i\Big), \qquad y_t = V [x_t, h_t] + c$$

    `hidden[i]` is node $i$, and reads $[h_{i:,t-1}, x_t, h_{:i,t}]$ in that order. `output` holds
    $V$. The paper counts the bias as an input, so its 6-9-1 network is `FullyForwardRNN(5, 9, 1)`.
    It also joins each output to the later ones; between linear outputs such weights change nothing
    that $V$ cannot, and are left out. The weights start as `nn.Linear` draws them; the paper draws
    them from $[-1, 1]$.

    `forward(x, state=None)` maps `(batch, time, inputs)` to `(batch, time, outputs)` and the
    final state, `(batch, hidden)`. A time step is a loop over the hidden nodes, and costs one
    multiply-add per weight.

    Args:
        inputs: Width of $x$, without the bias.
        hidden: Number of tanh nodes.
        outputs: Width of $y$.

    Examples:
        >>> net = ekf.nn.FullyForwardRNN(inputs=5, hidden=9, outputs=1)
        >>> y, state = net(torch.zeros(4, 50, 5))
        >>> y.shape, state.shape
        (torch.Size([4, 50, 1]), torch.Size([4, 9]))
    """

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        check_sizes(inputs=inputs, hidden=hidden, outputs=outputs)
        self.inputs, self.states, self.outputs = inputs, hidden, outputs
        self.hidden = nn.Sequential(*(nn.Linear(inputs + hidden, 1) for _ in range(hidden)))
        self.output = nn.Linear(inputs + hidden, outputs)

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        state = starting_state(x, state, self.inputs, self.states)
        seen = []
        for now in x.unbind(1):
            window = torch.cat([state, now], 1)
            for node in self.hidden:  # its last output leaves the window, and its new one joins
                window = torch.cat([window[:, 1:], node(window).tanh()], 1)
            state = window[:, self.inputs :]
            seen.append(window)
        return self.output(torch.stack(seen, 1)), state
