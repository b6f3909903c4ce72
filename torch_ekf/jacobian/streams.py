"""One time step of several streams: from where they stand to rows, and to where they go next."""

from array import array
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._commit import Writes
from ..filter.rows import Rows
from . import rtrl
from .rtrl import Belief, Evidence, Fading

BLOWN = 30  # a prediction this many times the largest target (or 1) has blown up
LARGEST_BELIEF = 1e36  # of its summed squares


class Cell(Protocol):
    """A recurrent model's derivatives, as `ModuleCell` describes them."""

    states: int
    output_shape: tuple[int, ...]  # of one stream at one time step

    def cell(self, state: Tensor, u: Tensor, fresh: bool) -> tuple[Tensor, ...]: ...

    def window(self, state: Tensor, window: Tensor, fresh: bool) -> tuple[Tensor, ...]: ...


class Carried(NamedTuple):
    """Where the streams stand. Under BPTT, the state is the one at the start of the window.

    A time step changes it in place.
    """

    belief: Belief
    clocks: Tensor  # (streams, 2): steps since its start, and steps that it must still sit out
    window: Tensor  # (depth, streams, ...): `past` inputs since that state. RTRL has no depth
    reach: Tensor  # the largest target so far, or 1
    time: "array[int]"  # one number, on the host
    priming: int

    @property
    def fresh(self) -> bool:
        """Whether the state is still the model's own initial one."""
        return self.time[0] < max(len(self.window), 1)

    @property
    def primed(self) -> bool:
        return self.time[0] >= self.priming

    @property
    def past(self) -> int:
        return min(self.time[0], max(len(self.window) - 1, 0))

    def tensors(self) -> list[Tensor]:
        return [*self.belief, self.clocks, self.window, self.reach]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Carried":
        """With each tensor changed, and a time of its own."""
        state, sensitivity, spread, clocks, window, reach = map(change, self.tensors())
        belief = Belief(state, sensitivity, spread)
        return Carried(belief, clocks, window, reach, array("q", self.time), self.priming)

    def tick(self) -> partial[None]:
        return partial(self.time.__setitem__, 0, self.time[0] + 1)


class Moment(NamedTuple):
    """The data of one time step. With time first, it is that of a whole batch."""

    u: Tensor  # (streams, ...), with gaps filled
    target: Tensor  # (streams, outputs)
    weight: Tensor  # as the target; NaN where the input was missing, so the row is skipped
    missing: Tensor  # (streams,)


class Proposal(NamedTuple):
    belief: Belief
    clocks: Tensor
    prediction: Tensor
    rows: Rows
    restarted: Tensor


def arguments(carried: Carried, u: Tensor, primed: bool) -> tuple[Tensor, Tensor]:
    """Those of `Cell.cell` or `Cell.window`. While priming, only the state must move on."""
    if not len(carried.window):
        return carried.belief.state, u
    window = torch.cat([carried.window[: carried.past].to(u.dtype), u[None]])
    return carried.belief.state, window if primed else window[:1]


def linearize(cell: Cell, carried: Carried, u: Tensor, primed: bool) -> tuple[Tensor, ...]:
    differentiate = cell.window if len(carried.window) else cell.cell
    return differentiate(*arguments(carried, u, primed), carried.fresh)


def propose(
    carried: Carried,
    linear: tuple[Tensor, ...],
    now: Moment,
    noise: Callable[[], tuple[Tensor, Tensor | None]],
) -> Proposal:
    """`noise` gives each output's R and the run's progress, which only a state filter reads."""
    belief, clocks, evidence = carried.belief, carried.clocks, None
    if len(carried.window):
        second, prediction, H = linear
        full, error = carried.past + 1 == len(carried.window), now.target - prediction
        belief = belief._replace(state=second) if full else belief
    else:
        if belief.spread.shape[2]:  # after a missing input, the state must be found anew
            clocks = torch.stack([clocks[:, 0] * ~now.missing, clocks[:, 1]], 1)
            r, progress = noise()
            evidence = Evidence(now.weight, r, clocks[:, 0], Fading.at(progress, carried.priming))
        belief, prediction, error, H = rtrl.propagate(linear, belief, now.target, evidence)
    belief, clocks, muted, restarted = _guard(prediction, belief, clocks, carried)
    rows = Rows(error, H, now.target, now.weight.masked_fill(muted, 0))
    return Proposal(belief, clocks, prediction, rows, restarted)


def _guard(
    prediction: Tensor, belief: Belief, clocks: Tensor, carried: Carried
) -> tuple[Belief, Tensor, Tensor, Tensor]:
    """Restart the streams that blew up, and mute them while they prime again."""
    size = torch.cat([part.flatten(1) for part in belief], 1).square().sum(1)
    fine = (size < LARGEST_BELIEF) & (prediction.abs() <= BLOWN * carried.reach).all(1)
    age, wait = clocks.unbind(1)
    muted = (wait > 0)[:, None] | (~fine[:, None] & prediction.isfinite())
    # A model that blows up soon must be heard sooner, or it could never learn not to.
    wait = (wait - 1).clamp_min(0).where(fine, (age // 4).clamp_max(carried.priming))
    state, sensitivity, spread = belief
    keep = fine[:, None, None]
    belief = Belief(state.where(keep[:, 0], 0), sensitivity.where(keep, 0), spread.where(keep, 0))
    return belief, torch.stack([(age + 1) * fine, wait], 1), muted, (~fine).sum()


def writes(carried: Carried, proposal: Proposal, u: Tensor, delta: Tensor | None) -> Writes:
    """Move the streams on, but for their `tick`. With a `delta`, the state follows the weights."""
    belief = proposal.belief if delta is None else rtrl.corrected(proposal.belief, delta)
    pairs = [*zip(carried.belief, belief, strict=True), (carried.clocks, proposal.clocks)]
    if len(carried.window):
        kept = torch.cat([carried.window[: carried.past], u[None]])
        kept = kept[1:] if len(kept) == len(carried.window) else kept
        pairs.append((carried.window[: len(kept)], kept))
    return [partial(old.copy_, new) for old, new in pairs if old.numel()]
