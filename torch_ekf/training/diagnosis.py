"""Checking, at the end of `fit`, that a recurrent model can run free."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import torch
from torch import Tensor

from .. import _checks

# A free run, its target and their row weights, each (time, outputs)
Run = tuple[Tensor, Tensor, Tensor | None]
_MARGIN = 1.05  # an output that is pure noise is predicted about as well as by its mean
_CURE = (
    "Its one-step errors can be small all the same. Train for longer, with restarts= and "
    "validation= to choose among several runs, or with a longer trajectory. If the plant "
    "integrates, any model drifts in time: judge it on shorter runs."
)


def _fault(runs: Iterable[Run], squared: bool) -> str | None:
    runs = list(runs)
    output, target = (torch.cat([run[part] for run in runs]) for part in (0, 1))  # type: ignore[misc]
    weight = torch.cat([torch.ones_like(y) if w is None else w for _, y, w in runs])
    if not output.isfinite().all():
        return "is not finite"
    weight = weight.where(target.isfinite() & (weight > 0), 0)
    shares, target = weight / weight.sum(0), target.where(weight > 0, 0)
    mean = (shares * target).sum(0)
    error, spread = ((shares * (target - guess).square()).sum(0).sqrt() for guess in (output, mean))
    # A constant target has no spread to beat, and logits have no mean to be compared with.
    limit = (_MARGIN**0.5 * spread).where(spread > 1e-6 * mean.abs(), mean.abs().clamp_min(1))
    bad = (error > (limit if squared else 1e6)).nonzero()[:, 0].tolist()
    if not bad:
        return None
    return (
        f"is worse than the targets' mean: output {bad[0]} has an RMSE of {error[bad[0]]:.3g}, "
        f"against a standard deviation of {spread[bad[0]]:.3g}"
    )


def check_free_run(runs: Callable[[bool], Iterable[Run]], squared: bool) -> None:
    """Warn of a bad free run. `runs(settled)` starts from the estimated state, or the model's."""
    fault = _fault(runs(False), squared)
    if fault and squared:  # only now is it worth searching for the state
        with suppress(RuntimeError):  # the state has no gradient
            fault = _fault(runs(True), squared)
    if fault:
        _checks.warn(f"The model's free run on the training data {fault}. {_CURE}")
