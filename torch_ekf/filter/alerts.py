"""Warnings that an optimizer gives at most once."""

from typing import Protocol

from torch import Tensor

from .. import _checks
from .moments import MEAN, SEEN, VARIANCE

_MESSAGES = {
    "skipped": (
        "Skipped rows with a NaN, infinite or overflowing input, target, prediction or Jacobian. "
        "Training goes on without them, and stats.skipped_rows counts them. To mask rows on "
        "purpose, give them weight=0."
    ),
    "overflow": (
        "Skipped a step that would have overflowed; stats.skipped counts these. Standardise the "
        "data, lower p0 or raise r."
    ),
    "uncompiled": "compile=True has no effect on this step, which runs uncompiled: {}.",
    "units": (
        "The targets are far from unit scale ({}), which the default settings assume. "
        "Standardise them (subtract the mean and divide by the standard deviation), or set p0 "
        "and q for their scale."
    ),
}
_LARGE, _SMALL = 30.0, 0.03


class Warned(Protocol):
    warned: frozenset[str]


def warn_once(owner: Warned, kind: str, *details: str) -> None:
    if kind in owner.warned:
        return
    owner.warned |= {kind}
    _checks.warn(_MESSAGES[kind].format(*details))


def judge_units(owner: Warned, mean: float, variance: float, samples: float) -> None:
    """A few samples can show that targets are large, but only many that they are small."""
    size, spread = (mean**2 + variance) ** 0.5, variance**0.5
    small = 0 < spread < _SMALL and (samples >= 1000 or (samples >= 32 and size < _SMALL))
    if size > _LARGE or small:
        warn_once(owner, "units", f"mean {mean:.3g}, standard deviation {spread:.3g}")


def check_units(owner: Warned, moments: Tensor) -> None:
    for output in moments.T.tolist():
        judge_units(owner, output[MEAN], output[VARIANCE], output[SEEN])
