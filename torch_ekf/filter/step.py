"""One step of the filter: screen, R, measurement, Q, commit. It sees arrays, never modules."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._commit import Writes, assign, commit
from .._tensors import NUMPY_DTYPES, Array, as_tensor, full_precision, like, namespace, on_host
from ..jacobian.layout import Layout, moved
from ..schedules.base import QSchedule, RSchedule, Schedule
from ..schedules.defaults import RecentErrorR
from ..schedules.q import ErrorScaledQ
from ..schedules.step import Step
from . import alerts
from .covariance import factored, tall
from .covariance.base import Covariance
from .covariance.gain import Correction
from .prior import is_one_layer, opening_prior
from .rows import Implicit, Rows, Screened, Tally, as_one_row, as_tensors, screen, with_prior
from .settings import Settings

COUNTS = ("gated", "skipped", "repaired", "gated_rows", "skipped_rows")
_CEILING = 10  # forgetting lets a variance grow to this many times its p0
_AUDIT_STEPS, _AUDIT_WEIGHTS = 1024, 4096


class Source(NamedTuple):
    """The Q of a run of weights."""

    q: float | QSchedule
    span: slice


class Outcome(NamedTuple):
    """What a step did, for `stats`. Without a correction, it changed nothing."""

    tally: Tally
    noise: Array = None
    scale: Array = None
    correction: Correction | None = None
    delta: Array = None
    q: Array = 0.0


class Filter:
    def __init__(self, covariance: Covariance, r: RSchedule, settings: Settings) -> None:
        self.covariance, self.r, self.settings = covariance, r, settings
        self.index = 0  # steps that had a valid row
        self.clock = 0  # steps tried
        self.horizon: tuple[int, int] | None = None  # clock at the start, and steps planned
        self.r_scale = 1.0
        self.moments: Array = None
        self.level: Array = None  # the last R that the base schedule gave
        self.counts: tuple[Any, ...] = (0,) * len(COUNTS)
        self.warned: frozenset[str] = frozenset()
        self.last: Outcome | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "last": None}

    def schedules(self, sources: Sequence[Source]) -> list[Schedule]:
        family = self.r._family()
        for q, _ in sources:
            if not isinstance(q, float):
                family += q._family()
        return family

    def move(self, device: torch.device, sources: Sequence[Source]) -> None:
        """Bring the counts and the schedules' memories to where P has gone."""
        self.counts = tuple(c.to(device) if isinstance(c, Tensor) else c for c in self.counts)
        for owner in (self, *self.schedules(sources)):
            for name, value in vars(owner).items():
                if isinstance(value, Tensor):
                    vars(owner)[name] = moved(value, device)

    def progress(self) -> float | None:
        if self.horizon is None:
            return None
        return min((self.clock - self.horizon[0]) / self.horizon[1], 1.0)

    def noise_level(self, reference: Array) -> Array:
        """R for each output of a (samples, outputs) array, without `lr`. At first, a guess."""
        first = getattr(self.r, "value", self.settings.target_variance)
        level = like(first if self.level is None else self.level, reference)
        if level.shape == reference.shape[1:]:
            return level
        level = level.mean(0) if level.ndim == 2 else level
        level = level if level.shape == reference.shape[1:] else level.mean()
        return level + namespace(reference).zeros_like(reference.sum(0))

    def watches_units(self, weights: Layout, outputs: int) -> bool:
        """One layer gets a prior that suits its targets, but the ceiling of forgetting cuts it."""
        own = self.settings
        adapts = own.open_prior and not own.recurrent and own.forgetting == 1
        adapts = adapts and own.weight_limit is None and is_one_layer(weights.shapes, outputs)
        return own.watch_units and not adapts

    def step(self, rows: Rows, weights: Layout, sources: Sequence[Source], lr: float) -> Outcome:
        """Take one step, or none at all if anything raises."""
        forgetful = len(sources) == 1 and _is_default(self.r, sources[0].q)
        remembering = () if forgetful else self.schedules(sources)
        memories = [(s.__dict__, s.__dict__.copy()) for s in remembering]
        clock = self.clock
        try:
            rows = self._convert(rows)
            if type(rows.error) is np.ndarray:
                commit(self._plan(rows, weights, sources, lr))
            else:
                with torch.no_grad(), full_precision(rows.error):
                    commit(self._plan(rows, weights, sources, lr))
        except BaseException:
            if self.clock == clock:
                for attributes, before in memories:
                    attributes.clear()
                    attributes.update(before)
            raise
        finally:
            if self.settings.open_prior and not self.index:  # no step was taken after all
                self.covariance.start(weights.p0)
        if self.clock % _AUDIT_STEPS == 0:
            self._audit()
        assert self.last is not None
        return self.last

    def _convert(self, rows: Rows) -> Rows:
        """NumPy arrays if the kernels will take this step, else tensors."""
        reference, H = self.covariance.reference, rows.jacobian
        if not (
            self.settings.backend != "torch"
            and not isinstance(H, Implicit)
            and on_host(reference)
            and self.covariance.suits_kernels(len(H))
        ):
            return as_tensors(rows, reference)
        dtype = NUMPY_DTYPES[reference.dtype]
        if type(rows.error) is np.ndarray and rows.error.dtype == dtype:
            return rows
        model = np.empty(0, dtype)
        return Rows(*(None if part is None else like(part, model) for part in rows))

    def _plan(self, raw: Rows, weights: Layout, sources: Sequence[Source], lr: float) -> Writes:
        """Everything that the step will write. Only the schedules' memories change here."""
        rows, tally = screen(raw, self.settings.gate)
        host = on_host(rows.error)
        if host and tally.skipped:
            alerts.warn_once(self, "skipped")
        if not len(rows.error) or lr == 0 or (host and not tally.used + tally.gated):
            return [self._record(Outcome(tally))]
        samples = (tally.used + tally.gated) / rows.error.shape[1]
        if self.settings.cost == "scalar" and len(rows.error) * rows.error.shape[1] > 1:
            rows, samples = Screened(*(like(part, rows.error) for part in as_one_row(rows))), 1
        limit, bounded = self.settings.weight_limit, None
        if limit is not None:
            bounded = weights.read(rows.error)
            rows = rows._replace(jacobian=rows.jacobian * _slack(bounded, limit) ** 2)

        recurrent = self.settings.recurrent
        if self.settings.open_prior and not self.index:
            self.covariance.start(opening_prior(rows, weights, recurrent))
        one_layer = not recurrent and is_one_layer(weights.shapes, rows.error.shape[1])
        step = Step(
            self.index, self.progress(), samples, rows, self.covariance, self.moments, one_layer
        )
        r = self.r._evaluate(step)
        noise = _filled(rows.error, r if lr == self.r_scale else r * (self.r_scale / lr))
        step._note_level(r)
        state = {"index": self.index + 1, "moments": step._moments()[0], "level": step._level}
        if host and self.watches_units(weights, rows.error.shape[1]):
            alerts.check_units(self, state["moments"])
        if host and not tally.used:
            return [self._record(Outcome(tally), **state)]

        covariance, correction, repaired = self._measure(step, noise.reshape(-1), weights)
        if host and weights.narrow and abs(weights.read(noise) + correction.delta).max() > 6e4:
            correction.sound = False
        if host and not correction.sound:
            alerts.warn_once(self, "overflow")
            dropped = tally._replace(used=0, skipped=tally.skipped + tally.used)
            return [self._record(Outcome(dropped))]
        step._correction = correction
        q, fade = self._process_noise(step, sources), self._fade(step, weights)
        if weights.q_scale is not None:
            q = q * like(weights.q_scale, rows.error)
        if not host:
            q, fade = _masked(q, fade, tally.used > 0, correction.sound, covariance)
        delta = correction.delta
        if correction.noise_direction is not None:
            delta = delta + q * correction.noise_direction
        if limit is not None:
            delta = _bounded_step(bounded, delta, limit)

        outcome = Outcome(tally, noise, rows.scale, correction, delta, q)
        if type(delta) is np.ndarray:
            if fade is None:
                q = np.array(q, delta.dtype, ndmin=1)
            else:
                correction.V, q = as_tensor(correction.V), as_tensor(q)
        return [
            *covariance.writes(correction, q, fade),
            *weights.writes(delta),
            self._record(outcome, repaired, covariance=covariance, **state),
        ]

    def _measure(
        self, step: Step, noise: Array, weights: Layout
    ) -> tuple[Covariance, Correction, Any]:
        """The P to write to, its correction, and whether P needed repair."""
        H, error, HP = step._rows.jacobian, step._rows.innovation.reshape(-1), step._HP
        if self.settings.weight_decay:
            prior = self.index, len(step.error), self.settings.weight_decay * step.samples
            H, error, noise = with_prior(H, error, noise, weights.read(error), *prior)
            HP = None
        if self.settings.shuffle:  # seeded by the step, so that resuming and other ranks agree
            order = torch.randperm(len(error), generator=torch.Generator().manual_seed(self.index))
            H, error, noise, HP = (
                H[order.tolist()],
                error[order.tolist()],
                noise[order.tolist()],
                None,
            )
        covariance, correction = _condition(self.covariance, H, error, noise, HP)
        if not on_host(error):
            correction.delta = correction.delta.where(correction.sound, 0)
            if correction.V is not None:
                correction.V = correction.V.where(correction.sound, 0)
            return covariance, correction, ~correction.sound
        if correction.sound or not covariance.can_degrade:
            return covariance, correction, False
        mended = self.covariance.clone()
        mended.repair()
        return *_condition(mended, H, error, noise, None), True

    def _process_noise(self, step: Step, sources: Sequence[Source]) -> Array:
        if len(sources) == 1:
            q = sources[0].q
            return q if isinstance(q, float) else q._evaluate(step)
        values: dict[int, Array] = {}  # groups may share a schedule, which must run only once
        out = namespace(step.error).zeros_like(step.delta)
        for q, span in sources:
            if id(q) not in values:
                values[id(q)] = like(q if isinstance(q, float) else q._evaluate(step), out)
            value = values[id(q)]
            out[span] = value[span] if value.shape == out.shape else value
        return out

    def _fade(self, step: Step, weights: Layout) -> Tensor | None:
        """Forgetting divides P by λ, but no variance goes above its ceiling."""
        if self.settings.forgetting == 1:
            return None
        room = _CEILING * weights.p0 / as_tensor(step.variance).abs()
        return room.clamp_max(1 / self.settings.forgetting).sqrt()

    def _record(self, outcome: Outcome, repaired: Any = False, **state: Any) -> Any:
        used, gated, skipped = outcome.tally[:3]
        counts = self.counts
        if type(used) is not int or gated or skipped or repaired:
            new = ((gated > 0) & (used == 0), skipped > 0, repaired, gated, skipped)
            counts = tuple(a + b for a, b in zip(counts, new, strict=True))
        return assign(self, clock=self.clock + 1, counts=counts, last=outcome, **state)

    def _audit(self) -> None:
        """In float32, P can lose definiteness in directions that no step has looked at yet."""
        P = self.covariance
        if P.reference.dtype != torch.float32 or not on_host(P.reference) or not P.can_degrade:
            return
        if P.largest_block <= _AUDIT_WEIGHTS and not P.is_definite():
            mended = P.clone()
            mended.repair()
            gated, skipped, repaired, *rest = self.counts
            vars(self).update(covariance=mended, counts=(gated, skipped, repaired + 1, *rest))


def _is_default(r: RSchedule, q: float | QSchedule) -> bool:
    """These keep no memory of their own, so a failed step has none to undo."""
    return type(r) is RecentErrorR and type(q) is ErrorScaledQ


def _filled(reference: Array, value: Array) -> Array:
    if type(reference) is np.ndarray:
        out = np.empty(reference.shape, reference.dtype)
        out[...] = value
        return out
    return like(value, reference).expand_as(reference).contiguous()


def _condition(
    P: Covariance, H: Array, error: Array, noise: Array, HP: Array
) -> tuple[Covariance, Correction]:
    if type(H) is np.ndarray:
        return P, P.condition(H, error, noise, HP)
    if isinstance(H, factored.Factored):
        return P, factored.condition(P, H, error, noise)
    if isinstance(H, Implicit):
        return tall.condition_in_pieces(P, H, error, noise)
    if tall.is_tall(P, len(H)):
        return P, tall.condition_compressed(P, H, error, noise)
    return P, P.condition(H, error, noise, HP)


def _masked(
    q: Array, fade: Tensor | None, active: Tensor, sound: Tensor, P: Covariance
) -> tuple[Array, Tensor | None]:
    """What the host does by branching: no Q on an empty step, and a lift for an indefinite P."""
    if isinstance(q, Tensor) or q > 0:
        q = like(q, P.reference) * active
    if P.can_degrade:
        lift = torch.finfo(P.reference.dtype).eps ** 0.5 * P.diagonal().abs().amax()
        q = q + lift * ~sound
    return q, None if fade is None else fade.where(active, 1)


def _slack(w: Array, limit: float) -> Array:
    return (1 - abs(w) / limit).clip(1e-6, 1)


def _bounded_step(w: Array, delta: Array, limit: float) -> Array:
    """The filter moves v, where w = v / (1 + |v| / limit). Returns the move of w."""
    v = w / _slack(w, limit) + delta
    edge = limit * (1 - 1e-6)  # clear of the limit after rounding to float32
    return ((v / (1 + abs(v) / limit)).clip(-edge, edge) - w) * (delta != 0)
