"""Everything that an optimizer changes, in one object.

Lightning hands out a proxy of the optimizer, and what a method assigns on `self` stays on the
proxy. So the optimizer assigns nothing: it asks its `Core`.
"""

import math
import weakref
from collections.abc import Callable
from operator import is_, itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._commit import Writes, assign, commit
from .._tensors import moved
from ..filter import distributed
from ..filter.covariance.choose import make_covariance
from ..filter.noise import Noise, Source
from ..filter.rows import Rows, converted, matrix, stack
from ..filter.running import Filter
from ..filter.settings import Settings
from ..filter.state import State
from ..jacobian.layout import Groups, Layout
from ..schedules.base import RSchedule
from ..schedules.fuzzy import FuzzyQ
from ..schedules.q import as_q
from . import engine, partition, priors
from .binding import Binding
from .stats import Stats
from .streams import Streams

_ALL, _Q = slice(None), itemgetter("q")


class Core:
    def __init__(
        self, groups: Groups, model: nn.Module | None, r: RSchedule, settings: Settings
    ) -> None:
        self.model, self.r, self.settings = model, r, settings
        if settings.distributed and not (
            torch.distributed.is_available() and torch.distributed.is_initialized()
        ):
            raise RuntimeError(
                "distributed=True needs a process group. Call "
                "torch.distributed.init_process_group before making the optimizer."
            )
        settings.shared = settings.distributed is not False and distributed.world_size() > 1
        self.binding = Binding(model)
        self.pending: list[Rows] = []
        self.job: Callable[[], object] | None = None  # an `update` on its way through `step`
        self.in_closure = False
        self.streams: Streams | None = None
        self._engine: engine.TensorEngine | None = None
        self._noise: tuple[list[object], Noise] | None = None
        self._stats: weakref.ref[Stats] | None = None
        _check_fuzzy(groups, settings)
        self.binding.follow_names(groups)
        self.layout = Layout(groups, settings.dtype)
        self.block_of = self._blocks(self.layout, groups)
        P = make_covariance(self.layout.p0, self.block_of, settings)
        self.filter = Filter(State.start(P), settings)
        self.sync(groups)
        if settings.shared:
            distributed.broadcast(self.layout.parameters)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_engine": None, "_noise": None, "_stats": None, "job": None}

    @property
    def engine(self) -> engine.TensorEngine:
        """That of the last `sync`."""
        assert self._engine is not None
        return self._engine

    def _blocks(self, layout: Layout, groups: Groups) -> partition.BlockNumbers:
        return partition.blocks_of(layout, self.settings.decoupling, self.binding.by_id(groups))

    def sync(self, groups: Groups) -> None:
        """Catch up with whatever was done to the model or the groups since the last call."""
        if self._engine is None or not self.binding.is_current(groups):
            with torch.inference_mode(False):
                self._rebuild(groups)
            self.binding.remember(groups)

    def sync_for_update(self, groups: Groups) -> None:
        """A tape watches the model too, and there is no need to look twice."""
        if not (self._engine and self._engine.is_current() and self.binding.has_members(groups)):
            self.sync(groups)
        if self._stats is not None:
            self.settle_stats()

    def _rebuild(self, groups: Groups) -> None:
        _check_fuzzy(groups, self.settings)
        self.binding.follow_names(groups)
        old, layout, settings = self.layout, Layout(groups, self.settings.dtype), self.settings
        self.binding.refuse_shared_memory(layout)
        self.settle_stats()
        own, block_of, pending = self.filter, self.block_of, self.pending
        writes: Writes = []
        if old.device.type == "meta" and layout.device.type != "meta":  # nothing to carry over
            block_of, pending = self._blocks(layout, groups), []
            own = Filter(State.start(make_covariance(layout.p0, block_of, settings)), settings)
        new = engine.choose(own, layout, self.model, self._engine)
        if own is self.filter and (layout.device, layout.dtype) != (old.device, old.dtype):
            own.state.move(layout.device, layout.dtype)
            self.move_schedules(groups, layout)
        if own is self.filter and layout.slots != old.slots:
            source, block_of = layout.sources_in(old), self._blocks(layout, groups)
            P = make_covariance(layout.p0, block_of, settings)
            P.inherit(own.state.covariance, source)
            pending = [_with_columns(rows, source, layout) for rows in pending]
            writes += [assign(own.state, covariance=P), assign(own, last=None)]
            writes += self.streams.reorder(source) if self.streams else []
            if settings.shared:
                distributed.broadcast(layout.parameters)
        values = {"layout": layout, "block_of": block_of, "pending": pending, "filter": own}
        commit([*writes, assign(self, **values, _engine=new, _noise=None)])

    def move_schedules(self, groups: Groups, layout: Layout) -> None:
        """Bring the schedules' memories to where P is."""
        for law in Noise(self.r, None, _sources(groups, layout)).laws():
            for name, value in vars(law).items():
                if isinstance(value, Tensor):
                    vars(law)[name] = moved(value, layout.device)

    def noise(self, groups: Groups) -> Noise:
        """The schedules and `lr` as they now stand: the same object for as long as they stay."""
        facts = [self.r, *map(_Q, groups)]
        if self._noise is None or not all(map(is_, facts, self._noise[0])):
            self._noise = facts, Noise(self.r, 1.0, _sources(groups, self.layout))
        noise, lr = self._noise[1], groups[0]["lr"]
        if len(groups) > 1 or type(lr) is not float or not 0 <= lr < math.inf:
            lr = common_lr(groups)
        r_factor = self.filter.state.r_scale / lr if lr else None
        return noise if r_factor == 1 else noise._replace(r_factor=r_factor)

    def update(self, groups: Groups, inputs: Any, target: Any, weight: Any) -> Tensor:
        """A step on a batch, and on any observations that are waiting."""
        if not self.pending:
            return self.engine.update(inputs, target, weight, self.noise(groups))
        rows, loss = self.engine.rows(self.engine.linearize(inputs, target), target, weight)
        self.step(groups, rows)
        return loss

    def step(self, groups: Groups, *more: Rows) -> None:
        """On the observations that are waiting, and any more."""
        noise, batches, self.pending = self.noise(groups), [*self.pending, *more], []
        if len(batches) > 1:
            batches = [converted(rows, self.layout.p0) for rows in batches]
        self.engine.step(stack(batches), noise)

    def stats(self) -> Stats:
        stats = self._stats() if self._stats else None
        if stats is None:
            stats = Stats(self.filter, self.layout.spans)
            self._stats = weakref.ref(stats)
        return stats

    def settle_stats(self) -> None:
        """P is about to change: stats that someone still holds must read it now."""
        stats, self._stats = self._stats() if self._stats else None, None
        if stats is not None:
            stats._settle()


def _sources(groups: Groups, layout: Layout) -> list[Source]:
    if all(group["q"] is groups[0]["q"] for group in groups):
        return [Source(as_q(groups[0]["q"]), _ALL)]
    return [
        Source(as_q(group["q"]), span) for group, span in zip(groups, layout.spans, strict=True)
    ]


def _check_fuzzy(groups: Groups, settings: Settings) -> None:
    fuzzy = [group["q"] for group in groups if isinstance(group["q"], FuzzyQ)]
    if not fuzzy:
        return
    if any(group["q"] is not fuzzy[0] for group in groups):
        raise ValueError("FuzzyQ bounds the whole of P, so all parameter groups must share it.")
    if settings.forgetting < 1 or settings.rank is not None or settings.shard:
        raise ValueError(
            "FuzzyQ needs the norm of a P that only Q can raise. Leave out forgetting, rank "
            "and shard, or choose another q."
        )
    fuzzy[0]._attach(max(priors.largest(group["p0"]) for group in groups))


def common_lr(groups: Groups) -> float:
    lr = _checks.number("lr", groups[0]["lr"], zero=True)
    for group in groups[1:]:
        if not math.isclose(group["lr"], lr, rel_tol=1e-9):
            raise ValueError(
                f"The parameter groups have unequal lr ({lr:g} and {group['lr']:g}). lr scales R, "
                "which all groups share: give one lr, and vary p0 or q by group instead."
            )
    return lr


def _with_columns(rows: Rows, source: Tensor, layout: Layout) -> Rows:
    H = matrix(rows.jacobian).to(layout.p0)
    return rows._replace(jacobian=H[:, source] * (source >= 0).to(H))
