"""All that `fit`, `Monitor` and the Lightning code may know of a running filter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._commit import assign, commit
from ..filter import alerts, costs, distributed
from ..filter.moments import MEAN, POWER, VARIANCE
from ..filter.state import CLOCK, INDEX, START
from ..jacobian.inputs import as_arguments
from . import measure, refusals
from .base import KalmanOptimizer
from .torch_layout import unpack

Shapes = dict[tuple[int, int], tuple[int, tuple[int, ...]]]


_UPDATE = KalmanOptimizer.update  # a run stands in for it only while nobody has replaced it


class Snapshot(NamedTuple):
    """Copies of the trained weights, the model's buffers and the filter."""

    clock: int
    tensors: list[Tensor]
    state: dict[str, Any]


class Handle:
    """A view of an optimizer, or of a framework's proxy of one. It has no state of its own."""

    def __init__(self, optimizer: KalmanOptimizer) -> None:
        self.optimizer, self._core = optimizer, optimizer._core
        optimizer._synced()

    # What is trained, and how

    @property
    def model(self) -> nn.Module | None:
        return self._core.model

    @property
    def cost(self) -> str:
        return self._core.settings.cost

    @property
    def recurrent(self) -> bool:
        return self._core.streams is not None

    @property
    def device(self) -> torch.device:
        return self._core.layout.device

    @property
    def dtype(self) -> torch.dtype:
        """Of P."""
        return self._core.layout.dtype

    @property
    def shapes(self) -> Shapes:
        """Of the trained parameters. A snapshot fits for as long as these stay equal."""
        return self._core.layout.slots

    def parameters(self) -> list[Tensor]:
        """Those that are trained, in the order of P."""
        return self.optimizer._synced().layout.parameters

    @property
    def compiles(self) -> bool:
        """Whether the user lets the model run on a tape."""
        return self._core.settings.backend != "torch"

    @property
    def minds_batch_size(self) -> bool:
        """Whether a setting counts in steps, or treats a batch's rows one at a time."""
        optimizer, settings = self.optimizer, self._core.settings
        own_q = any(group["q"] is not optimizer.defaults["q"] for group in optimizer.param_groups)
        return (
            own_q
            or not (optimizer._q_is_default and optimizer._r_is_default)
            or "step" in vars(optimizer)  # an LR scheduler
            or settings.forgetting < 1
            or settings.halving
            or settings.form == "sequential"
        )

    def tables(
        self, shape: tuple[int, ...], target: Tensor, weight: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The target and weights of a prediction of `shape`: (samples, outputs), and like P."""
        return measure.tables(self.cost, self._core.layout, shape, target, weight)

    def judge_targets(self, mean: float, variance: float, outputs: int) -> None:
        """Warn, once, if the settings do not suit an output with these moments."""
        if self._core.filter.watches_units(self._core.layout, outputs):
            alerts.judge_units(self._core.filter, mean, variance, torch.inf)

    def judge_inputs(self, inputs: Any, names: list[str] | None) -> None:
        """Warn of raw columns in a whole data set, given as one batch. `update` then will not."""
        if self.model is not None:
            self.optimizer._advice.inputs.survey(self.model, inputs, names)

    def update_in_batches(
        self, inputs: Any, target: Tensor, weight: Tensor | None, size: int
    ) -> float | None:
        """As an `update` for each `size` rows, in compiled code. Returns the sum of the losses.

        None if nothing was done, since hooks, schedules or the model need Python between steps.
        """
        optimizer, core = self.optimizer, self._core
        if (
            optimizer._is_watched()
            or getattr(optimizer.update, "__func__", None) is not _UPDATE
            or core.pending
            or core.in_closure
            or not optimizer._advice.rate.done
        ):
            return None
        refusals.check_context(optimizer)
        optimizer._synced().settle_stats()
        optimizer._advise()
        noise = core.noise(optimizer.param_groups)
        return core.engine.update_in_batches(
            as_arguments(core.model, inputs), target, weight, size, noise
        )

    # The other ranks

    @property
    def shared(self) -> bool:
        """Whether the ranks of a process group pool their rows."""
        return self._core.settings.shared

    def largest(self, count: int) -> int:
        """Over the ranks that share the filter."""
        return distributed.largest(count, self.device) if self.shared else count

    def mean(self, value: float) -> float:
        """Over the ranks that share the filter."""
        if not self.shared:
            return value
        own = torch.tensor([value], dtype=self.dtype, device=self.device)
        return float(distributed.total(own)) / distributed.world_size()

    # Time

    @property
    def clock(self) -> int:
        """Filter steps tried."""
        return self._core.filter.state.counts()[CLOCK]

    @property
    def planned_steps_done(self) -> int | None:
        """Steps since the start of the run that `set_horizon` planned, if it planned one."""
        state = self._core.filter.state
        return self.clock - state.counts()[START] if state.planned else None

    @property
    def priming(self) -> int | None:
        """As the user set it."""
        return self._core.streams.settings.priming if self._core.streams else None

    def steps_in(self, trajectory: int) -> int:
        """The filter steps that `update` takes on fresh streams of this length."""
        assert self._core.streams is not None
        return max(0, trajectory - self._core.streams.priming_for(trajectory))

    @contextmanager
    def planned(self, steps: int, priming: int | None = None) -> Iterator[None]:
        """A run of `steps`. `priming` replaces the default, which goes by each trajectory."""
        streams = self._core.streams
        try:
            self.optimizer.set_horizon(steps)
            if streams is not None:
                streams.planned_priming = priming
            yield
        finally:
            self.optimizer.set_horizon(None)
            if streams is not None:
                streams.planned_priming = None

    # Health

    @property
    def largest_block(self) -> int:
        return self._core.filter.state.covariance.largest_block

    def is_definite(self) -> bool:
        """Whether P is finite and positive semi-definite. Cubic in `largest_block`."""
        P = self._core.filter.state.covariance
        return not P.can_degrade or P.is_definite()

    def running_sizes(self) -> tuple[float, float]:
        """The running RMS of targets and errors. Other costs have errors of about 1 at chance."""
        if self.cost not in costs.SQUARED:
            return 1.0, 1.0
        moments = self._core.filter.state.memory
        assert moments is not None
        powers = moments[MEAN] ** 2 + moments[VARIANCE], moments[POWER]
        return float(powers[0].mean()) ** 0.5, float(powers[1].mean()) ** 0.5

    # Going back

    def snapshot(self) -> Snapshot:
        tensors = [tensor.detach().clone() for tensor in self._tensors()]
        return Snapshot(self.clock, tensors, self.optimizer.state_dict())

    def restore(self, snapshot: Snapshot) -> None:
        """Put everything back, whole even through Ctrl-C. `stats` keeps its last step."""
        own = self._core.filter
        self._load(snapshot.tensors, snapshot.state, assign(own, last=own.last))

    def roll_back(self, snapshot: Snapshot, r_factor: float) -> float:
        """Unlearn all since `snapshot`, and multiply R. Returns the product of all such factors.

        The run's plan, its `lr` and its counts go on.
        """
        own, groups = self._core.filter.state, self.optimizer.param_groups
        r_scale = own.r_scale * r_factor
        self._load(
            snapshot.tensors,
            {**unpack(snapshot.state), "pending": []},
            partial(own.ledger[INDEX + 1 :].copy_, own.ledger[INDEX + 1 :].clone()),
            assign(own, planned=own.planned, r_scale=r_scale),
            partial(self._core.filter.take_as_read),
            *(partial(group.update, lr=group["lr"]) for group in groups),
        )
        return r_scale

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters(), *([] if self.model is None else self.model.buffers())]

    def _load(
        self, values: list[Tensor], state: dict[str, Any], *after: Callable[[], object]
    ) -> None:
        pairs = zip(self._tensors(), values, strict=True)
        writes = [partial(tensor.detach().copy_, value) for tensor, value in pairs]
        commit([*writes, partial(self.optimizer.load_state_dict, state), *after])
