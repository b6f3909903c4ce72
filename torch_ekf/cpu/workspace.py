"""A filter's tensors as arrays on the same memory, with the scratch that its steps need."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from operator import is_
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..filter.covariance.blocks import Blocks
from ..filter.covariance.dense import Dense
from ..filter.covariance.tall import FEW_ROWS
from ..filter.noise import Noise
from ..filter.outcome import Effect, Outcome
from ..filter.prior import is_one_layer
from ..filter.rows import HUGE
from ..filter.running import Filter
from ..filter.settings import Settings
from ..filter.state import State
from ..jacobian.layout import Layout
from . import blas, laws
from .arrays import aligned_zeros
from .blas import Integers, Reals
from .jit import address_of
from .kernels import options, q_laws, r_laws, rows, runs, step
from .kernels import work as at
from .kernels.work import Work
from .references import Packed

_COSTS = {
    "cross_entropy": at.CROSS_ENTROPY,
    "binary_cross_entropy": at.BINARY_CROSS_ENTROPY,
    "entropic": at.ENTROPIC,
}
_ADDRESSES: dict[tuple[object, np.dtype], int] = {}
_UNCHUNKED, _MOST_BLOCK_ROWS = 48, 1024

Run = Callable[[int, int, bool], int]  # from start, stop and whether to resume, to how far it got


def compiles(state: State, layout: Layout, settings: Settings) -> bool:
    """Whether the kernels have this form of P, and can reach the weights."""
    P = state.covariance
    return (
        (type(P) is Dense or (type(P) is Blocks and not P.sequential))
        and settings.cost != "scalar"
        and all(
            p.dtype in (torch.float32, torch.float64) and p.is_contiguous()
            for p in layout.parameters
        )
    )


class Workspace:
    """For batches of up to `samples`. Make another when it no longer `serves`."""

    def __init__(
        self, own: Filter, layout: Layout, noise: Noise, samples: int, outputs: int
    ) -> None:
        state, settings, table = own.state, own.settings, layout.p0.new_empty(0, outputs)
        self.samples, self.outputs, self.compiles = (
            samples,
            outputs,
            compiles(state, layout, settings),
        )
        # Their storage must outlive the addresses that the kernels are given.
        self._held = [p.detach() for p in layout.parameters]
        self.addresses = [*map(Tensor.data_ptr, self._held)]
        memory = state.memory_for(table, noise.first_r(settings))
        if settings.cost != "scalar":
            state.memory = memory
        self.one_layer = not settings.recurrent and is_one_layer(layout.shapes, outputs)
        of_r = laws.of_r(noise.r, table) if self.compiles else []
        of_q = laws.of_q(noise.sources, layout.p0, outputs, self.one_layer) if self.compiles else []
        self._laws = [*of_r, *of_q]
        self.work = self._allocate(state, layout, memory, bool(settings.weight_decay))
        self._packed, self.job = Packed(self.work), at.fields(self.work.job)
        self._set(settings, len(of_r), not of_r, not of_q)
        self.schedules = noise.laws()
        self.work_a_row = state.covariance.reference.numel() + 50 * layout.size + 1000
        compiled = [*(noise.r._family() if of_r else ()), *(q for q, _ in noise.sources if of_q)]
        self._views = [vars(law).values() for law in compiled if not isinstance(law, float)]
        self._settings, self._asks_python = settings, not (of_r and of_q)
        self._basis = self._facts(state, noise)

    def _facts(self, state: State, noise: Noise) -> list[object]:
        decay, laws = self._settings.weight_decay, chain(*self._views)
        return [state.memory, state.covariance, noise.r, noise.sources, decay, *laws]

    def serves(self, state: State, noise: Noise, samples: int, outputs: int) -> bool:
        """Loading a checkpoint replaces the state's memory, so that covers what it sets."""
        fits = samples <= self.samples < 16 * samples + 64 and outputs == self.outputs
        return fits and all(map(is_, self._facts(state, noise), self._basis))

    def _allocate(self, state: State, layout: Layout, memory: Tensor, prior: bool) -> Work:
        P, n, dtype = state.covariance, layout.size, memory.numpy().dtype
        given = self.samples * self.outputs
        most = (given + min(self.samples, n) * prior) * self.compiles
        if type(P) is Blocks:
            self.most_rows = min(max(n, FEW_ROWS), _MOST_BLOCK_ROWS)
            most = direct = min(most, self.most_rows + min(self.samples, n) * prior)
            spare, form = 2 * most * P.largest_block, (P.entries, memory[:0], P.host_order, P.sizes)
        else:
            self.most_rows, direct = given, min(most, max(_UNCHUNKED, n // 4))
            spare = n * n * (most > direct)
            whole = (P.lower, P.pending) if isinstance(P, Dense) else (memory[:0], memory[:0])
            form = (*whole, np.arange(n), np.array([n]))
        J = aligned_zeros(given, n)
        return Work(
            job=at.records(at.Job),
            laws=at.records(at.Law, [law.fields(0) for law in self._laws]),
            blas=blas.routines(dtype.itemsize),
            ledger=state.ledger.numpy(),
            memory=memory.numpy(),
            P=form[0].numpy().reshape(-1),
            pending=form[1].numpy(),
            marks=np.frombuffer(P.marks, np.int64)
            if isinstance(P, Dense)
            else np.zeros(2, np.int64),
            order=form[2].astype(np.int64, copy=False),
            sizes=form[3].astype(np.int64, copy=False),
            p0=layout.p0.numpy(),
            q_scale=(layout.p0[:0] if layout.q_scale is None else layout.q_scale).numpy(),
            storage=storage(self._held),
            tables=np.zeros((at.SPARE + 2, self.samples, self.outputs)),
            J=J,
            by_sample=J.reshape(self.samples, self.outputs, n),
            drafts=np.zeros((1 + len(self._laws), *memory.shape)),
            places=np.zeros(most, np.int64),
            H=aligned_zeros(most, n, dtype=dtype),
            V=aligned_zeros(direct, n, dtype=dtype),
            L=aligned_zeros(direct, direct, dtype=dtype),
            by_row=aligned_zeros(at.WHITE + 1, most, dtype=dtype),
            by_weight=aligned_zeros(at.FADE + 1, n, dtype=dtype),
            spare=aligned_zeros(spare, dtype=dtype),
        )

    def _set(self, settings: Settings, r_count: int, python_r: bool, python_q: bool) -> None:
        job, real, used = self.job, self.work.P.dtype, {law.routine for law in self._laws}
        job.gate, job.huge = settings.gate, HUGE[real.itemsize]
        job.epsilon = float(np.finfo(real).eps)
        job.forgetting, job.weight_decay = settings.forgetting, settings.weight_decay
        job.weight_limit = settings.weight_limit or 0.0
        job.cost = _COSTS.get(settings.cost, at.SQUARED)
        job.one_layer, job.opening = self.one_layer, settings.open_prior
        job.dense = settings.decoupling == "global"
        job.most_in_panels = blas.most_in_panels()
        job.r_laws, job.python_r, job.python_q = r_count, python_r, python_q
        job.wants_hph = python_r or python_q or bool({r_laws.lyapunov, r_laws.labels} & used)
        forgetting = settings.forgetting < 1
        needs = {
            step.advance: True,
            options.through_blocks: not job.dense,
            options.add_prior: settings.weight_decay > 0,
            options.find_variances: python_q or forgetting or q_laws.most_likely in used,
            options.forget: forgetting,
            options.bound: settings.weight_limit is not None,
        }
        for routine in filter(needs.get, needs if self.compiles else ()):
            setattr(job, routine.__name__, self._address(routine))
        cast(np.ndarray, self.work.laws)["routine"] = [
            self._address(law.routine) for law in self._laws
        ]

    def _address(self, routine: Callable[..., object], data: Packed | None = None) -> int:
        """Every `Work` for one dtype of P has the same type, as has all of a run's `data`."""
        key = routine, self.work.P.dtype
        if key not in _ADDRESSES:
            rest = (0,) if data is None else (data.numba_type(), 0, 0, False)
            _ADDRESSES[key] = address_of(routine, self._packed.numba_type(), *rest)
        return _ADDRESSES[key]

    def run(self, routine: Callable[..., int], data: Packed) -> Run:
        """One of `runs`, to call for as long as this and the `data` are held."""
        return partial(runs.enter, self._address(routine, data), self._packed.address, data.address)

    def advancing(self) -> Callable[[], object]:
        """A step on the rows in the tables, or the rest of one whose R or Q Python has given."""
        return partial(runs.enter, self.job.advance, self._packed.address, 0, 0, 0, False)

    def link_cost(self) -> None:
        """A run of steps applies the cost itself."""
        if self.job.cost != at.SQUARED and not self.job.apply_cost:
            self.job.apply_cost = self._address(rows.apply_cost)

    def last(self) -> Callable[[], Outcome]:
        """The outcome of the step just taken, for as long as it is the last one.

        A schedule in Python may read it, or fail, when the next step has written over this memory.
        """
        return self._copied() if self._asks_python else self._outcome

    def _outcome(self) -> Outcome:
        return self._copied()()

    def _copied(self) -> Callable[[], Outcome]:
        work, job, m, n = self.work, self.job, self.job.rows, self.work.H.shape[1]
        squares, weight, used, chunked = job.squares, job.weight, job.used, bool(job.chunked)
        if not job.taken:
            return lambda: Outcome(tensor(np.array(squares)), tensor(np.array(weight)), None)
        gain = (work.spare.reshape(n, n), work.H[:m]) if chunked else (work.L[:m, :m], work.V[:m])
        parts = [part.copy() for part in (work.by_row[:, :m], work.by_weight, *gain)]
        return lambda: Outcome(
            tensor(np.array(squares)),
            tensor(np.array(weight)),
            _effect(used, chunked, *map(torch.from_numpy, parts)),
        )


def _effect(
    used: int, chunked: bool, by_row: Tensor, by_weight: Tensor, square: Tensor, wide: Tensor
) -> Effect:
    noise, every = by_row[at.R], by_row[at.R, :used] > 0

    def gain_squares() -> Tensor:
        if chunked:  # K = P Hᵀ R⁻¹, with P after the measurement
            return (wide / noise[:, None] @ (square.tril() + square.tril(-1).T)).square().sum(0)
        return torch.linalg.solve_triangular(square.T, wide, upper=True).square().sum(0)

    delta, q = by_weight[at.DELTA], by_weight[at.Q]
    return Effect(every.any(), every, noise[:used], delta, q, by_row[at.WHITE], gain_squares)


def tensor(array: Reals, dtype: np.dtype | None = None) -> Tensor:
    """A copy."""
    return torch.from_numpy(np.array(array, dtype))


def storage(tensors: Sequence[Tensor]) -> Integers:
    return np.array([(p.data_ptr(), p.numel(), p.itemsize) for p in tensors], np.int64)
