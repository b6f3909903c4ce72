"""The input-affine state-space network of Rubio & Yu."""

import torch
from torch import Tensor, nn

from ._sequences import check_sizes, starting_state


class AffineStateSpace(nn.Module):
    r"""State-space network that is affine in its input, for plants whose state is measured.

    The output at step $t$ is the next state, $\hat x_{t+1}$ (Rubio & Yu, eq. 2):

    $$\hat x_{t+1} = a \hat x_t + V_1 \tanh(W_1 x_t)
    + V_2 \operatorname{diag}(\operatorname{sigmoid}(W_2 x_t)) u_t$$

    By default the network runs free: $x_t = \hat x_t$, and the input is $u_t$. With
    `series_parallel=True`, as in the paper, $x_t$ is the measured state, and the input is
    $[x_t, u_t]$. Both have the same `state_dict`, so one can be trained and the other simulated.

    `drift` holds $W_1$, `gain` holds $W_2$, and `output` holds $[V_1, V_2]$; there are no biases.
    The paper names no activations. The gain's is a sigmoid because with tanh no input could move
    the network from a zero state.

    `forward(x, state=None)` maps `(batch, time, self.inputs)` to `(batch, time, states)` and the
    final state, `(batch, states)`. A time step costs one multiply-add per weight.

    Args:
        inputs: Width of $u$.
        states: Width of $x$, which is also the width of the output.
        hidden: Number of tanh units.
        pole: The fixed $a$, between -1 and 1.
        series_parallel: Read $x_t$ from the first `states` columns of the input.

    Examples:
        >>> net = ekf.nn.AffineStateSpace(inputs=1, states=4, hidden=3)
        >>> y, state = net(torch.zeros(8, 50, 1))
        >>> y.shape, state.shape
        (torch.Size([8, 50, 4]), torch.Size([8, 4]))

        One step ahead from measured states, with no memory between them:

        >>> measured, u = torch.randn(200, 4), torch.randn(200, 1)
        >>> _, predicted = net(u[:, None], measured)
        >>> predicted.shape
        torch.Size([200, 4])
    """

    def __init__(
        self,
        inputs: int,
        states: int,
        hidden: int,
        *,
        pole: float = 0.1,
        series_parallel: bool = False,
    ) -> None:
        super().__init__()
        check_sizes(inputs=inputs, states=states, hidden=hidden)
        if not -1 < pole < 1:
            raise ValueError(f"pole must be between -1 and 1 for a stable model, got {pole!r}.")
        self.pole, self.series_parallel = float(pole), series_parallel
        self.inputs = states + inputs if series_parallel else inputs
        self.states = self.outputs = states
        self.drift = nn.Linear(states, hidden, bias=False)
        self.gain = nn.Linear(states, inputs, bias=False)
        self.output = nn.Linear(hidden + inputs, states, bias=False)

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        state = starting_state(x, state, self.inputs, self.states)
        outputs = []
        for u in x.unbind(1):
            seen = state
            if self.series_parallel:
                seen, u = u[:, : self.states], u[:, self.states :]
            features = torch.cat([self.drift(seen).tanh(), self.gain(seen).sigmoid() * u], 1)
            state = self.pole * state + self.output(features)
            outputs.append(state)
        return torch.stack(outputs, 1), state

    def extra_repr(self) -> str:
        return f"pole={self.pole}, series_parallel={self.series_parallel}"
