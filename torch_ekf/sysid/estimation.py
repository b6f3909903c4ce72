"""The state in which a record starts."""

from typing import Any

from torch import nn

from ..training.state_search import STATE_VARIANCE, search_state


def estimate_state(
    model: nn.Module, inputs: Any, targets: Any, *, p0: float = STATE_VARIANCE
) -> Any:
    r"""The initial state from which a recurrent model best explains the first samples.

    An iterated EKF on the state $x$, with the weights fixed. Each round is

    $$x \leftarrow K (y - h(x) + H x), \qquad K = p_0 H^\top (p_0 H H^\top + R)^{-1}$$

    where $h$ is the free run, $H$ its Jacobian and R the mean squared error so far. A round
    costs a few runs of the samples, in evaluation mode; there are at most 40.

    Args:
        model: Any module with `forward(x, state=None) -> (y, state)`.
        inputs: The first samples, `(time, inputs)` or `(batch, time, inputs)`. Fifty is plenty
            for most plants.
        targets: Their outputs, `(time, outputs)` or `(batch, time, outputs)`. NaN is left out.
        p0: The variance of each state about zero, before the samples are seen.

    Returns:
        The state at the first sample, in the model's own form, with a batch of 1 for one record.

    Examples:
        >>> net, u = ekf.nn.StateSpace(1, 2, 1, 4), torch.randn(1, 200, 1)
        >>> y, _ = net(u, torch.tensor([[1.0, -1.0]]))
        >>> state = ekf.estimate_state(net, u[0, :50], y[0, :50])
        >>> torch.allclose(net(u, state)[0], y, atol=1e-3)
        True
    """
    return search_state(model, inputs, targets, p0)
