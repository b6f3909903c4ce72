"""The running state as the plain values of a checkpoint, and back. Reading changes nothing."""

from array import array
from dataclasses import asdict
from math import isfinite
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._tensors import has_values, like, moved
from ..filter.moments import ROWS, completed
from ..filter.rows import Rows, matrix
from ..filter.state import CLOCK, COUNTS, INDEX, LEVEL, PLANNED, RESTARTED, START, State
from ..jacobian.rtrl import Belief
from ..jacobian.streams import Carried
from ..schedules.base import Schedule
from ..schedules.defaults import BY_OUTPUT, DriftQ, LabelDriftQ, LabelR
from ..schedules.r import RobustR
from .streams import Streams, StreamSettings

Saved = dict[str, Any]  # it comes from the user's file


def check_part(name: str, part: Tensor | None, *shape: int | None, finite: bool = True) -> None:
    """The kernels trust shapes, so a wrong one must not get as far as them. None is any length."""
    if part is None:
        return
    if part.ndim != len(shape) or any(
        b not in (a, None) for a, b in zip(part.shape, shape, strict=True)
    ):
        raise ValueError(
            f"The checkpoint is damaged: a part of its {name} is shaped {tuple(part.shape)}."
        )
    if finite and has_values(part) and part.numel() and not all(map(isfinite, part.aminmax())):
        raise ValueError(f"The checkpoint is damaged: a part of its {name} is not finite.")


def check_memories(schedule: float | Schedule) -> None:
    """Those of the built-in schedules that do not check their own."""
    for law in schedule._family() if isinstance(schedule, Schedule) else ():
        if type(law) is RobustR or type(law) is LabelR:
            check_part("R", law._memory, 2 if type(law) is RobustR else ROWS, None)
        elif type(law) is DriftQ or type(law) is LabelDriftQ:
            check_part("Q", law._trend, None)
            if law._memory is not None:
                outputs = max(law._memory.numel() - BY_OUTPUT, 1)
                check_part("Q", law._memory, len(law._start(outputs, False)))


def _copied(value: Tensor, reference: Tensor) -> Tensor:
    return moved(value, reference.device, reference.dtype).clone(
        memory_format=torch.contiguous_format
    )


def save_state(state: State) -> Saved:
    """The entries "filter" and "counts"."""
    ledger = state.counts()
    memory = state.memory if ledger[INDEX] else None
    return {
        "filter": {
            "index": ledger[INDEX],
            "clock": ledger[CLOCK],
            "horizon": (ledger[START], ledger[PLANNED]) if state.planned else None,
            "r_scale": state.r_scale,
            "moments": None if memory is None else memory[:LEVEL].clone(),
            "level": None if memory is None else memory[LEVEL].clone(),
        },
        "counts": {name: ledger[place] for name, place in COUNTS.items()},
    }


def read_state(saved: Saved, state: State) -> State:
    """With the `covariance` of `state`, which is loaded apart."""
    own, reference, counts = saved["filter"], state.covariance.reference, [0] * len(state.ledger)
    for name, place in (("index", INDEX), ("clock", CLOCK)):
        counts[place] = _checks.integer(name, own[name], least=0)
    for name, place in COUNTS.items():
        counts[place] = int(saved["counts"][name])
    counts[RESTARTED] = int(saved["streams"]["restarted"]) if saved.get("streams") else 0
    if own["horizon"] is not None:
        counts[START], counts[PLANNED] = (
            int(own["horizon"][0]),
            _checks.integer("horizon", own["horizon"][1]),
        )
    memory, r_scale = own["moments"], _checks.number("r_scale", own["r_scale"])
    if memory is not None:
        memory = completed(memory)
        check_part("running moments", memory, LEVEL, None)
        memory, level = _copied(memory, reference), like(own["level"], reference)
        level = level.mean(0) if level.ndim == 2 else level
        level = level if level.shape == memory.shape[1:] else level.mean().expand(memory.shape[1])
        memory = torch.cat([memory, level[None]])
    ledger = torch.tensor(counts, device=reference.device)
    return State(state.covariance, ledger, memory, own["horizon"] is not None, r_scale)


def save_rows(rows: Rows) -> Saved:
    parts = rows._replace(jacobian=matrix(rows.jacobian))._asdict()
    return {name: None if part is None else part.clone() for name, part in parts.items()}


def read_rows(saved: Saved, reference: Tensor) -> Rows:
    parts: Saved = {k: None if v is None else _copied(v, reference) for k, v in saved.items()}
    samples, outputs = parts["error"].shape
    check_part("observations", parts["jacobian"], samples * outputs, len(reference), finite=False)
    for name in ("target", "weight"):
        check_part("observations", parts[name], samples, outputs, finite=False)
    return Rows(**parts)


def save_streams(streams: Streams, state: State) -> Saved:
    own, carried = streams.carried, None
    if own is not None:
        tensors = {**own.belief._asdict(), "clocks": own.clocks, "window": own.window[: own.past]}
        carried = {name: part.clone() for name, part in tensors.items()}
        carried |= {"reach": own.reach.clone(), "time": own.time[0], "priming": own.priming}
    return {
        "settings": asdict(streams.settings),
        "restarted": state.counts()[RESTARTED],
        "carried": carried,
    }


def read_streams(
    saved: Saved, cost: str, reference: Tensor
) -> tuple[StreamSettings, Carried | None]:
    settings, own = StreamSettings(**saved["settings"]).check(cost), saved["carried"]
    if not own:
        return settings, None

    def here(value: Tensor) -> Tensor:
        """The CPU engine keeps the streams in float64, whatever the dtype of P."""
        return moved(value, reference.device).clone(memory_format=torch.contiguous_format)

    belief, clocks = (
        Belief(*(here(own[name]) for name in Belief._fields)),
        here(own["clocks"]).long(),
    )
    (count, states), depth = belief.state.shape, settings.depth or 0
    window = belief.state.new_zeros(depth, count, *own["window"].shape[2:])
    time, priming = (_checks.integer(name, own[name], least=0) for name in ("time", "priming"))
    reach = like(own["reach"], belief.state).reshape(()).clone()
    carried = Carried(belief, clocks, window, reach, array("q", [time]), priming)
    check_part("streams", belief.state, count, states)
    check_part("streams", belief.sensitivity, count, states, 0 if depth else len(reference))
    check_part("streams", belief.spread, count, states, belief.spread.shape[2] and states)
    check_part("streams", clocks, count, 2)
    check_part("streams", own["window"], carried.past, count, *window.shape[2:])
    window[: carried.past] = like(own["window"], window)
    return settings, carried.mapped(lambda part: moved(part, reference.device, belief.state.dtype))
