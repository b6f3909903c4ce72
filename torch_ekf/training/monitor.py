"""Noticing that a filter has diverged, and going back to before it did."""

import math
import statistics
import warnings
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from .. import _checks
from ..optim import KalmanOptimizer
from ..optim.handle import Handle, Snapshot

CAUSES = ("non-finite", "indefinite", "gain", "error", "skipped")
_STALLED = 5  # windows without one usable row
_CALM = 1 / 3  # a state is worth keeping while gain and error are below this share of their limits


class DivergenceWarning(RuntimeWarning):
    """What a `Monitor` warns with."""


@dataclass(frozen=True)
class DivergenceEvent:
    """One finding of a `Monitor`.

    Attributes:
        step: The number of filter steps tried when it was found.
        cause: `"non-finite"`, `"indefinite"`, `"gain"`, `"error"` or `"skipped"`.
        detail: What was seen, in words.
        action: What was done: `"warn"`, `"stop"` or `"rollback"`.
    """

    step: int
    cause: str
    detail: str
    action: str

    def __str__(self) -> str:
        return f"Step {self.step}, {self.cause}: {self.detail}"


@dataclass
class Policy:
    """The arguments of `Monitor`, checked."""

    action: str = "warn"
    window: int = 20
    error_ratio: float = 10.0
    gain_ratio: float = 100.0
    r_factor: float = 10.0
    max_rollbacks: int = 5
    ignore: Collection[str] = ()

    def __post_init__(self) -> None:
        _checks.choice("action", self.action, ("warn", "stop", "rollback"))
        _checks.integer("window", self.window)
        _checks.integer("max_rollbacks", self.max_rollbacks)
        for name in ("error_ratio", "gain_ratio", "r_factor"):
            if _checks.number(name, getattr(self, name)) <= 1:
                raise ValueError(f"{name} must be above 1, got {getattr(self, name)!r}.")
        self.ignore = (self.ignore,) if isinstance(self.ignore, str) else tuple(self.ignore)
        for cause in self.ignore:
            _checks.choice("Each cause in ignore", cause, CAUSES)


@dataclass
class _Levels:
    """What is normal for this run, and the last window's figures."""

    best_error: float = math.inf
    target_size: float = 0.0
    first_gain: float = 0.0
    seen: int = 0
    on_trial: bool = False  # in the first window after a rollback
    errors: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)


class Monitor:
    """Watches an optimizer for divergence. Call `check` after each `step` or `update`.

    | Cause | Found when |
    |---|---|
    | `"non-finite"` | A weight is NaN or infinite, or no row was usable for five windows |
    | `"indefinite"` | The filter had to repair P, or P has no Cholesky factor |
    | `"gain"` | The median gain is `gain_ratio` times its start, and the error has doubled |
    | `"error"` | The median error is `error_ratio` times its best, and above the targets' size |
    | `"skipped"` | Rows were left out as not finite. They did no harm, so this only ever warns |

    Medians are over the last `window` checks, so single outliers pass. A check reads `stats` and
    the weights, and so waits for a GPU. P is factored once in as many steps as its largest block
    has weights, which keeps the cost per step quadratic. `"rollback"` holds two copies of P.

    Args:
        optimizer: The optimizer to watch, as it stands now.
        action: `"warn"`; `"stop"`, which sets `should_stop`; or `"rollback"`, which restores the
            weights and the filter as they were at least a window before, and raises R.
        window: In checks.
        error_ratio: See above.
        gain_ratio: See above.
        r_factor: Each rollback multiplies R by this, for the rest of the run.
        max_rollbacks: After this many, the next divergence stops the run.
        ignore: Causes not to look for.

    Attributes:
        events: Every `DivergenceEvent` so far. A cause that persists is one event.
        should_stop: Whether the loop should end.

    Examples:
        >>> opt = ekf.GEKF(torch.nn.Linear(2, 1))
        >>> monitor = ekf.Monitor(opt, "rollback")
        >>> for x in torch.randn(100, 1, 2):
        ...     loss = opt.update(x, x[:, :1])
        ...     event = monitor.check()
        ...     if monitor.should_stop:
        ...         break
        >>> monitor.events
        []
    """

    def __init__(
        self,
        optimizer: KalmanOptimizer,
        action: str = Policy.action,
        *,
        window: int = Policy.window,
        error_ratio: float = Policy.error_ratio,
        gain_ratio: float = Policy.gain_ratio,
        r_factor: float = Policy.r_factor,
        max_rollbacks: int = Policy.max_rollbacks,
        ignore: Collection[str] = (),
    ) -> None:
        if not isinstance(optimizer, KalmanOptimizer):
            raise TypeError(f"Monitor needs a torch_ekf optimizer, got {type(optimizer).__name__}.")
        self._optimizer, self._handle = optimizer, Handle(optimizer)
        self._policy = Policy(
            action, window, error_ratio, gain_ratio, r_factor, max_rollbacks, ignore
        )
        self.events: list[DivergenceEvent] = []
        self.should_stop = False
        self._levels = _Levels()
        self._reported: set[str] = set()  # causes found since the last quiet window
        self._quiet = self._calm = self._stalled = 0  # runs of such checks
        self._clock = self._factored = self._handle.clock
        self._definite = True  # when P was last factored
        self._counts = self._read_counts()
        self._good: Snapshot | None = None
        self._candidate: Snapshot | None = None
        self._keep_present_state()

    def check(self) -> DivergenceEvent | None:
        """Look at the last step, and act. Returns the new event, if there is one.

        It does nothing if no step was taken since the last call. In a process group, every rank
        must call it, and all find the same.
        """
        if self._handle.clock == self._clock:
            return None
        self._clock = self._handle.clock
        found = {c: d for c, d in self._findings().items() if c not in self._policy.ignore}
        self._quiet = 0 if found else self._quiet + 1
        if self._quiet >= self._policy.window:
            self._reported.clear()
        if found.keys() <= {"skipped"}:
            self._note_health()
        for cause in CAUSES:
            if cause in found and cause not in self._reported:
                return self._act(cause, found[cause])
        return None

    def _read_counts(self) -> tuple[float, ...]:
        stats = self._optimizer.stats
        return stats.steps, stats.skipped_rows, stats.repaired

    def _findings(self) -> dict[str, str]:
        window, found = self._policy.window, {}
        before, self._counts = self._counts, self._read_counts()
        steps, skipped, repaired = (
            now - old for now, old in zip(self._counts, before, strict=True)
        )
        self._stalled = 0 if steps else self._stalled + (skipped > 0)
        if skipped > 0:
            found["skipped"] = f"{skipped} rows were not finite, and were left out."
        if (
            not torch.cat([p.detach().flatten() for p in self._handle.parameters()])
            .isfinite()
            .all()
        ):
            found["non-finite"] = "a weight is NaN or infinite."
        elif self._stalled >= _STALLED * window:
            found["non-finite"] = f"no row has been finite for {self._stalled} checks."
        if repaired > 0:
            found["indefinite"] = "P lost its definiteness, and the filter had to repair it."
        elif not self._still_definite():
            found["indefinite"] = "P is not finite and positive definite."
        if steps:
            self._track()
        for cause, (median, limit) in self._medians_and_limits().items():
            if median > limit:
                found[cause] = f"its median is {median:.3g}, above the limit of {limit:.3g}."
        return found

    def _still_definite(self) -> bool:
        interval = max(self._handle.largest_block, self._policy.window)
        if (
            abs(self._clock - self._factored) >= interval
            and "indefinite" not in self._policy.ignore
        ):
            self._factored, self._definite = self._clock, self._handle.is_definite()
        return self._definite

    def _track(self) -> None:
        levels, window, stats = self._levels, self._policy.window, self._optimizer.stats
        error, gain = stats.error, stats.gain_norm
        if not error:  # the last step had no row
            return
        levels.errors = [*levels.errors, error][-window:]
        size, running_error = self._handle.running_sizes()
        if levels.seen < window:  # one sample's error says little, so it is not yet a best
            levels.target_size, levels.best_error = size, max(size, levels.errors[0])
            levels.first_gain = max(levels.first_gain, gain)
            levels.seen += gain > 0
        elif levels.on_trial:
            self._judge_trial()
        elif size > 2 * max(levels.target_size, running_error):
            # The targets have grown, and not by outliers, so their errors may grow with them.
            levels.target_size = levels.best_error = size
        elif len(levels.errors) == window:
            levels.best_error = min(levels.best_error, statistics.median(levels.errors))
        if gain:
            levels.gains = [*levels.gains, gain][-window:]

    def _judge_trial(self) -> None:
        """The data may have grown noisier, which no rollback can mend.

        The first error after one is that of good weights, so twice that is allowed. If the window
        keeps to it, its median is the new normal.
        """
        levels, policy = self._levels, self._policy
        levels.best_error = max(levels.best_error, 2 * levels.errors[0] / policy.error_ratio)
        if len(levels.errors) == policy.window:
            median, levels.on_trial = statistics.median(levels.errors), False
            if median <= self._error_limit():
                levels.best_error = median

    def _error_limit(self) -> float:
        return max(self._policy.error_ratio * self._levels.best_error, self._levels.target_size)

    def _medians_and_limits(self) -> dict[str, tuple[float, float]]:
        levels, policy = self._levels, self._policy
        if len(levels.errors) < policy.window:
            return {}
        error = statistics.median(levels.errors)
        watched = {"error": (error, self._error_limit())}
        # On clean data the gain rises without harm as the error, and with it R, falls.
        if len(levels.gains) == policy.window and error > 2 * levels.best_error:
            watched["gain"] = statistics.median(levels.gains), policy.gain_ratio * levels.first_gain
        return {cause: pair for cause, pair in watched.items() if cause not in policy.ignore}

    def _note_health(self) -> None:
        """A median lags, so a state counts as good only once a calm window has followed it."""
        if self._shapes != self._handle.shapes:  # older states no longer fit
            self._keep_present_state()
        self._calm += 1
        if any(median > _CALM * limit for median, limit in self._medians_and_limits().values()):
            self._calm, self._candidate = 0, self._good
        elif self._calm % self._policy.window == 0:
            self._levels.target_size = self._handle.running_sizes()[0]
            self._good, self._candidate = self._candidate, None  # freed before the next is made
            self._candidate = self._snapshot()

    def _keep_present_state(self) -> None:
        self._shapes = self._handle.shapes
        self._good = self._candidate = self._snapshot()

    def _snapshot(self) -> Snapshot | None:
        return self._handle.snapshot() if self._policy.action == "rollback" else None

    def _act(self, cause: str, detail: str) -> DivergenceEvent:
        action = "warn" if cause == "skipped" else self._policy.action
        if action == "rollback":
            spent = sum(e.action == "rollback" for e in self.events) >= self._policy.max_rollbacks
            if spent or self._shapes != self._handle.shapes:
                action = "stop"
        self._reported.add(cause)
        if action == "rollback":
            detail += self._roll_back()
        elif action == "stop":
            self.should_stop, detail = True, f"{detail} Training should stop."
        event = DivergenceEvent(self._clock, cause, detail, action)
        again = cause == "skipped" and any(e.cause == cause for e in self.events)
        self.events.append(event)
        if not again:
            warnings.warn(str(event), DivergenceWarning, stacklevel=3)
        return event

    def _roll_back(self) -> str:
        good = self._good
        assert good is not None
        r_scale = self._handle.roll_back(good, self._policy.r_factor)
        self._levels = replace(self._levels, errors=[], gains=[], on_trial=True)
        self._counts, self._candidate, self._calm, self._stalled = self._read_counts(), good, 0, 0
        self._definite = True
        self._reported.clear()
        return f" Rolled back to step {good.clock}, with R multiplied by {r_scale:g} in all."

    def state_dict(self) -> dict[str, Any]:
        """The events and what is normal for the run. The copies of P are left out."""
        return {"events": [asdict(e) for e in self.events], "levels": asdict(self._levels)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume. Make the monitor after loading the optimizer, whose state it takes as good."""
        self.events = [DivergenceEvent(**event) for event in state["events"]]
        self._levels = _Levels(**state["levels"])
