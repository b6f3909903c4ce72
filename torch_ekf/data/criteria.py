"""The error measure and the stop rule of Wang & Huang."""

from collections.abc import Sequence

import torch
from torch import Tensor


def normalized_error(prediction: Tensor, target: Tensor) -> Tensor:
    r"""The size of the error as a percentage of the size of the target (Wang & Huang, eq. 52).

    $$100 \, \lVert \hat y - y \rVert / \lVert y \rVert$$

    The norms run over all elements, except those whose target is NaN. The mean is not removed, so
    an offset in the target flatters the result. The cost is linear in the number of elements.

    Args:
        prediction: Any shape.
        target: The same shape.

    Returns:
        A scalar, which is not finite when the target is all zero.

    Examples:
        >>> from torch_ekf.data import normalized_error
        >>> normalized_error(torch.tensor([3.0, 4.5]), torch.tensor([3.0, 4.0]))
        tensor(10.)
    """
    if prediction.shape != target.shape:
        raise ValueError(
            f"The prediction is shaped {tuple(prediction.shape)} and the target "
            f"{tuple(target.shape)}. Reshape one of them: they are never broadcast."
        )
    missing = target.isnan()
    error = (prediction - target).masked_fill(missing, 0)
    size = torch.linalg.vector_norm(target.masked_fill(missing, 0).to(error.dtype))
    return 100 * torch.linalg.vector_norm(error) / size


def should_stop(
    errors: Sequence[float],
    *,
    max_epochs: int = 100,
    goal: float = 3.0,
    min_change: float = 0.03,
    window: int = 20,
) -> bool:
    r"""Whether training has run out of epochs, or has settled below its goal.

    After epoch $j$, stop if $j \ge$ `max_epochs`, or if both $e_j <$ `goal` and
    $|e_j - e_{j - \text{window}}| <$ `min_change`. The defaults are those of Wang & Huang
    (section IV-A), for errors from `normalized_error`. The cost is constant.

    Args:
        errors: The training error after each epoch so far.
        max_epochs: Stop after this many epochs, whatever the error.
        goal: The error to get below.
        min_change: A smaller change than this counts as settled.
        window: Number of epochs over which the change is taken.

    Examples:
        >>> from torch_ekf.data import should_stop
        >>> should_stop([9.0] + [2.5] * 20), should_stop([9.0] + [2.5] * 21)
        (False, True)
    """
    if window < 1 or max_epochs < 1:
        raise ValueError(
            f"window and max_epochs count epochs and must be at least 1, got {window!r} and "
            f"{max_epochs!r}."
        )
    if len(errors) >= max_epochs:
        return True
    if len(errors) <= window:
        return False
    return bool(errors[-1] < goal and abs(errors[-1] - errors[-1 - window]) < min_change)
