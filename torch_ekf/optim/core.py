"""Everything that an optimizer changes, in one object.

Lightning hands out a proxy of the optimizer, and what a method assigns on `self` stays on the
proxy. So the optimizer assigns nothing: it asks its `Core`.
"""

import math
import weakref
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._commit import Writes, assign, commit
from ..filter import distributed
from ..filter.covariance.blocks import Blocks
from ..filter.covariance.choose import make_covariance
from ..filter.covariance.sharded import Sharded
from ..filter.rows import Implicit, Rows, as_tensors, matrix, stack
from ..filter.settings import Settings
from ..filter.step import Filter, Outcome, Source
from ..jacobian import network
from ..jacobian.layout import Groups, Layout, signatures
from ..jacobian.sentry import Sentry
from ..jacobian.traces import evaluating
from ..schedules.base import RSchedule
from ..schedules.fuzzy import FuzzyQ
from ..schedules.q import as_q
from . import partition, priors
from .binding import Sources, follow_names
from .stats import Stats

_ALL = slice(None)


class Core:
    def __init__(
        self, groups: Groups, model: nn.Module | None, r: RSchedule, settings: Settings
    ) -> None:
        self.model, self.settings = model, settings
        if settings.distributed and not (
            torch.distributed.is_available() and torch.distributed.is_initialized()
        ):
            raise RuntimeError(
                "distributed=True needs a process group. Call "
                "torch.distributed.init_process_group before making the optimizer."
            )
        self.shared = settings.distributed is not False and distributed.world_size() > 1
        self.names: dict[tuple[int, int], str] = {}  # in the model, by group and position
        self.pending: list[Rows] = []
        self.job: Any = None  # an `update` on its way through `step`
        self.in_closure = False
        self.streams: Any = None
        self.sources: Sources | None = None
        self._seen: Any = None
        self._sentry: Sentry | None = None
        self._watched: list[Tensor] = []
        self._stats: weakref.ref[Stats] | None = None
        self._check_fuzzy(groups)
        if model is not None:
            follow_names(model, groups, self.names)
        self.layout = Layout(groups, settings.dtype)
        self.block_of = self._blocks(self.layout, groups)
        self.filter = Filter(make_covariance(self.layout.p0, self.block_of, settings), r, settings)
        self.sync(groups)
        self.backend = "numba" if self.sources and self.sources.compiled else "torch"
        if settings.backend == "numba" and model is None:
            self.backend = "numba"
        if self.shared:
            distributed.broadcast(self.layout.values)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "sources": None,
            "_seen": None,
            "_sentry": None,
            "_stats": None,
            "job": None,
        }

    def _blocks(self, layout: Layout, groups: Groups) -> Any:
        names = {}
        for g, group in enumerate(groups):
            given = group.get("param_names") or [None] * len(group["params"])
            for i, (p, name) in enumerate(zip(group["params"], given, strict=True)):
                if known := self.names.get((g, i), name):
                    names[id(p)] = known
        return partition.blocks_of(layout, self.settings.decoupling, names)

    def _check_fuzzy(self, groups: Groups) -> None:
        fuzzy = [group["q"] for group in groups if isinstance(group["q"], FuzzyQ)]
        if not fuzzy:
            return
        settings = self.settings
        if any(group["q"] is not fuzzy[0] for group in groups):
            raise ValueError("FuzzyQ bounds the whole of P, so all parameter groups must share it.")
        if settings.forgetting < 1 or settings.rank is not None or settings.shard:
            raise ValueError(
                "FuzzyQ needs the norm of a P that only Q can raise. Leave out forgetting, rank "
                "and shard, or choose another q."
            )
        fuzzy[0]._attach(max(priors.largest(group["p0"]) for group in groups))

    def sync(self, groups: Groups) -> None:
        """Catch up with whatever was done to the model or the groups since the last call."""
        now, sentry, model = signatures(self._watched), self._sentry, self.model
        if sentry and (_members(groups), now) == self._seen[1:] and sentry.is_quiet():
            return
        self._sentry = None
        stages = None if model is None else network.stages_of(model)
        described = stages and network.fingerprint(stages)
        if model is not None and (not described or not self._seen or described != self._seen[0]):
            follow_names(model, groups, self.names)
        members = _members(groups)
        if (described, members, now) != self._seen:
            with torch.inference_mode(False):
                self._rebuild(groups, stages)
            watched = [p for group in groups for p in group["params"]]
            watched += [p for stage in stages or () for p in stage[:2] if isinstance(p, Tensor)]
            self._watched = list({id(p): p for p in watched}.values())  # held, so no id is reused
            self._seen = described, members, signatures(self._watched)
        if stages and model is not None:
            self._sentry = Sentry(model)

    def _rebuild(self, groups: Groups, stages: list[network.Stage] | None) -> None:
        self._check_fuzzy(groups)
        old, layout = self.layout, Layout(groups, self.settings.dtype)
        sources = None if self.model is None else Sources(self.model, stages, layout, self.settings)
        self._check_backend(layout, sources)
        self.settle_stats()
        P, block_of, pending = self.filter.covariance, self.block_of, self.pending
        writes: Writes = []
        if old.device.type == "meta" and layout.device.type != "meta":  # nothing to carry over
            block_of = self._blocks(layout, groups)
            self.filter = Filter(
                make_covariance(layout.p0, block_of, self.settings), self.filter.r, self.settings
            )
            P, pending = self.filter.covariance, []
        else:
            P.move(layout.device, layout.dtype)
            if layout.slots != old.slots:
                source, block_of = layout.sources_in(old), self._blocks(layout, groups)
                previous, P = P, make_covariance(layout.p0, block_of, self.settings)
                P.inherit(previous, source)
                pending = [_with_columns(rows, source, layout) for rows in pending]
                if self.streams is not None:
                    writes = self.streams.reorder(source)
                if self.shared:
                    distributed.broadcast(layout.values)
                self.filter.last = None
        if layout.device != old.device:
            self.filter.move(layout.device, self.q_sources(groups, layout))
        if sources and self.settings.decoupling == "node" and type(P) is Blocks:
            sources.plan_nodes(P)
        own = assign(self, layout=layout, block_of=block_of, pending=pending, sources=sources)
        commit([*writes, assign(self.filter, covariance=P), own])

    def _check_backend(self, layout: Layout, sources: Sources | None) -> None:
        if self.settings.backend != "numba":
            return
        if layout.device.type != "cpu" or (sources is not None and sources.compiled is None):
            raise ValueError(
                f'backend="numba" has no kernel for this {type(self.model).__name__} on '
                f"{layout.device}. The kernels run nn.Linear, nn.Sequential stacks of linear "
                "layers and common activations, RMLP, StateSpace and FullyForwardRNN, on the CPU, "
                'without hooks or parametrizations. Use backend="auto".'
            )

    def q_sources(self, groups: Groups, layout: Layout | None = None) -> list[Source]:
        spans = (layout or self.layout).spans
        if all(group["q"] is groups[0]["q"] for group in groups):
            return [Source(as_q(groups[0]["q"]), _ALL)]
        return [Source(as_q(group["q"]), span) for group, span in zip(groups, spans, strict=True)]

    def step(
        self, groups: Groups, rows: Rows, plan: tuple[list[Source], float] | None = None
    ) -> Outcome:
        """One filter step. `plan` is `self.plan(groups)`, for a caller that takes many."""
        settings = self.settings
        if self.backend == "torch":  # the module's own forward pass has run
            self.layout.follow_storage()
        if self.shared:
            rows = distributed.gather(rows, self.layout.p0)
        elif isinstance(rows.jacobian, Implicit) and (
            settings.weight_limit or settings.weight_decay or settings.shuffle
        ):
            rows = rows._replace(jacobian=matrix(rows.jacobian))
        if self._stats is not None:
            self.settle_stats()
        outcome = self.filter.step(rows, self.layout, *(plan or self.plan(groups)))
        if type(self.filter.covariance) is Sharded:
            self.filter.covariance.publish()
        return outcome

    def predicting(self) -> AbstractContextManager[None]:
        """Dropout and BatchNorm must neither draw nor learn. A known network has neither."""
        if self.model is None or (self.sources and self.sources.network):
            return nullcontext()
        return evaluating(self.model, derivatives=True)

    def plan(self, groups: Groups) -> tuple[list[Source], float]:
        if len(groups) == 1 and type(lr := groups[0]["lr"]) is float and 0 <= lr < math.inf:
            return [Source(as_q(groups[0]["q"]), _ALL)], lr
        return self.q_sources(groups), common_lr(groups)

    def take_pending(self, *more: Rows) -> Rows:
        batches, self.pending = [*self.pending, *more], []
        if len(batches) == 1:
            return batches[0]
        return stack([as_tensors(rows, self.layout.p0) for rows in batches])

    def stats(self) -> Stats:
        stats = self._stats() if self._stats else None
        if stats is None:
            restarted = 0 if self.streams is None else self.streams.restarted
            stats = Stats(self.filter, self.layout.spans, restarted)
            self._stats = weakref.ref(stats)
        return stats

    def settle_stats(self) -> None:
        """P is about to change: stats that someone still holds must read it now."""
        stats, self._stats = self._stats() if self._stats else None, None
        if stats is not None:
            stats._settle()


def _members(groups: Groups) -> list[list[int]]:
    return [[*map(id, group["params"])] for group in groups]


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
