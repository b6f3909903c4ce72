"""Saving and loading. A checkpoint holds only tensors and plain values.

Torch's own loader would cast P to the parameters' dtype, so none of the state goes through it.
`docs/checkpoints.md` describes the format.
"""

import zlib
from dataclasses import replace
from json import JSONDecodeError
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._commit import complete
from ..filter import distributed
from ..filter.covariance.sharded import Sharded
from ..filter.settings import RESTORED, STRUCTURAL
from ..schedules.base import QSchedule, RSchedule, Schedule
from ..schedules.serialize import load_schedule, rebuilt, save_schedule, stand_in
from . import checkpoint_parts as parts
from . import priors, torch_layout
from .core import Core

if TYPE_CHECKING:
    from .base import KalmanOptimizer

FORMAT_VERSION = 2


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(part) for part in value]
    if isinstance(value, (Tensor, np.ndarray)):
        return (
            torch.from_numpy(value.copy())
            if isinstance(value, np.ndarray)
            else value.detach().clone()
        )
    return value.item() if isinstance(value, np.generic) else value


def _structure(optimizer: "KalmanOptimizer", core: Core) -> dict[str, Any]:
    """What must be equal for a checkpoint to fit."""
    owners = [id(g["q"]) if isinstance(g["q"], Schedule) else None for g in optimizer.param_groups]
    return {
        "optimizer": optimizer._kind,
        "parameter shapes": [list(shape) for _, shape in core.layout.slots.values()],
        "parameter groups": [len(group["params"]) for group in optimizer.param_groups],
        "trainable parameters": [list(slot) for slot in core.layout.slots],
        "sharing of q between groups": [owners.index(owner) for owner in owners],
        **{name: getattr(core.settings, name) for name in STRUCTURAL},
        "blocks": zlib.crc32(core.block_of.astype("<i8").tobytes()),
        "derivatives": core.streams and core.streams.settings.derivatives,
    }


def save(optimizer: "KalmanOptimizer") -> dict[str, Any]:
    for before in optimizer._optimizer_state_dict_pre_hooks.values():
        before(optimizer)
    core, groups, count = optimizer._synced(), [], 0
    for group in optimizer.param_groups:
        saved = {key: _plain(value) for key, value in group.items()}
        saved["params"] = list(range(count, count := count + len(group["params"])))
        saved["q"] = save_schedule(group["q"]) if isinstance(group["q"], Schedule) else saved["q"]
        groups.append(saved)
    own, streams = core.filter.state, core.streams
    state = {
        "format_version": FORMAT_VERSION,
        "param_groups": groups,
        "structure": _structure(optimizer, core),
        "settings": {name: groups[0].get(name, getattr(core.settings, name)) for name in RESTORED},
        "covariance": own.covariance.save(),
        "r": save_schedule(core.r),
        **parts.save_state(own),
        "pending": [*map(parts.save_rows, core.pending)],
        "streams": streams and parts.save_streams(streams, own),
    }
    every = [p for group in optimizer.param_groups for p in group["params"]]
    trained = [number for number, p in enumerate(every) if p.requires_grad]
    state = torch_layout.pack(state, trained, _rank(core))
    for hook in optimizer._optimizer_state_dict_post_hooks.values():
        state = hook(optimizer, state) or state
    return state


def _rank(core: Core) -> int | None:
    return distributed.rank() if core.settings.shared else None


def _check(optimizer: "KalmanOptimizer", core: Core, saved: Any) -> None:
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            "This is not a checkpoint of a torch_ekf optimizer: it has no format_version. Load the "
            "model's weights alone, and make a new optimizer."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, and this torch_ekf reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_ekf."
        )
    for name, value in _structure(optimizer, core).items():
        if saved["structure"][name] != value:
            found = f"{saved['structure'][name]!r} in the checkpoint, {value!r} here"
            raise ValueError(
                f"The checkpoint does not fit: it differs in its {name} "
                f"({'the weights are grouped otherwise' if name == 'blocks' else found}). Make "
                "the model and the optimizer as they were when it was written."
            )
    for name, wanted in core.filter.state.covariance.saved_shapes().items():
        part = saved["covariance"][name]
        if part.is_meta and not core.layout.p0.is_meta:
            raise ValueError("The checkpoint was written on the meta device, and holds no values.")
        parts.check_part("P", part, *wanted)


def _restored_schedule(current: Any, saved: Any) -> Any:
    """`current` with the saved state. A plain number, which has no memory, replaces any q."""
    if not isinstance(saved, dict):
        return _checks.number("q", saved, zero=True)
    load_schedule(current, saved)
    return current


def _successor(default: Any, saved: Any, kind: type) -> Any:
    """A default schedule gives way to any built-in one: it may be an earlier default."""
    if not isinstance(saved, dict) or saved["class"] == type(default).__name__:
        return default
    return rebuilt(saved, kind) or default


def _upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had a fixed prior."""
    if saved["format_version"] > 1:
        return saved
    return {**saved, "settings": {**saved["settings"], "open_prior": False}}


def load(optimizer: "KalmanOptimizer", saved: dict[str, Any]) -> None:
    for hook in optimizer._optimizer_load_state_dict_pre_hooks.values():
        saved = hook(optimizer, dict(saved)) or saved
    core = optimizer._synced()
    own, reference = core.filter.state, core.layout.p0

    try:  # everything that can fail comes before the first change
        saved = torch_layout.unpack(saved, _rank(core))
        _check(optimizer, core, saved)
        saved = _upgraded(saved)
        r = _successor(core.r, saved["r"], RSchedule) if optimizer._r_is_default else core.r
        q = default = optimizer.defaults["q"]
        pairs = [(r, saved["r"])]
        for group, theirs in zip(optimizer.param_groups, saved["param_groups"], strict=True):
            if group["q"] is default and optimizer._q_is_default:
                q = _successor(q, theirs["q"], QSchedule)
            pairs.append((q if group["q"] is default else group["q"], theirs["q"]))
        load_schedule(trial := stand_in(r), saved["r"])
        parts.check_memories(trial)
        for schedule, state in pairs[1:]:
            parts.check_memories(_restored_schedule(stand_in(schedule), state))
        groups = list(map(_load_group, saved["param_groups"], optimizer.param_groups))
        settings = {name: saved["settings"][name] for name in RESTORED}
        replace(core.settings, **settings)  # checks them
        state = parts.read_state(saved, own)
        pending = [parts.read_rows(rows, reference) for rows in saved["pending"]]
        if core.streams:
            streams = parts.read_streams(saved["streams"], core.settings.cost, reference)
    except (KeyError, TypeError, AttributeError, IndexError, JSONDecodeError) as error:
        raise ValueError(f"The checkpoint is damaged or incomplete ({error!r}).") from error

    def write() -> None:
        own.covariance.load(saved["covariance"])
        qs = [_restored_schedule(*pair) for pair in pairs][1:]
        optimizer.defaults["q"] = q
        for group, values, its_q in zip(optimizer.param_groups, groups, qs, strict=True):
            group.pop("q_per_p0", None)
            group.update(values, q=its_q, weight_decay=settings["weight_decay"])
        core.layout.read_priors(optimizer.param_groups)
        vars(core.settings).update(settings)
        own.ledger.copy_(state.ledger)
        own.memory, own.planned, own.r_scale = state.memory, state.planned, state.r_scale
        core.r, core.filter.last, core.pending = r, None, pending
        core.filter.take_as_read()
        core.move_schedules(optimizer.param_groups, core.layout)
        if core.streams:
            core.streams.settings, core.streams.carried = streams

    core.settle_stats()
    complete(write)
    if isinstance(own.covariance, Sharded):
        own.covariance.publish()
    for after in optimizer._optimizer_load_state_dict_post_hooks.values():
        after(optimizer)


def _load_group(saved: dict[str, Any], group: dict[str, Any]) -> dict[str, Any]:
    _checks.number("lr", saved["lr"], zero=True)
    values = {k: _plain(v) for k, v in saved.items() if k not in ("params", "q")}
    if "param_names" in group:  # as in torch, they belong to the parameters that are here
        values["param_names"] = group["param_names"]
    return {
        **values,
        "p0": priors.resolve(saved["p0"], group["params"], [None] * len(group["params"])),
    }
