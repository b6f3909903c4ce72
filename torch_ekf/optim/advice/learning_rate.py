"""Noticing a run that starts with a gradient method's `lr`."""

from typing import Any

from ... import _checks

_LOW = 0.1


class StartingRate:
    """Judges the `lr` of a run's first steps.

    Args:
        given: The constructor's `lr`.
        boldness: `p0 / r` if the user gave both. The literature pairs a small `lr` with a vast p0.
    """

    def __init__(self, given: float, boldness: float = 0.0) -> None:
        self.given, self.boldness = given, boldness
        self.first: float | None = None
        self.done = False

    def check(self, group: dict[str, Any], clock: int) -> None:
        """Call before a step, until `done`."""
        lr = float(group["lr"])
        # A scheduler that warms up leaves its aim in the group.
        peak = max(float(group.get(key, 0)) for key in ("lr", "initial_lr", "max_lr"))
        resumed = clock > 0 and self.first is None
        rising = self.first is not None and lr > self.first
        if resumed or rising or peak > _LOW or peak * self.boldness >= _LOW:
            self.done = True
        elif self.first is None and (self.given > _LOW or not lr):
            self.first = lr  # the next step shows whether this is a warm-up made by hand
        elif lr:
            self.done = True
            _checks.warn(
                f"This run starts with lr={peak:g}, which looks like a rate for Adam or SGD. A "
                f"Kalman filter finds its own step size, and uses R / lr: it now takes the data to "
                f"be {1 / peak:,.0f} times noisier than it is, and will learn slowly. Leave lr at "
                "1, and do not tune it with lr_find."
            )
