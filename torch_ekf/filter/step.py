"""One step of the filter, as a function from a state and rows to the writes of the next state.

    S = H P Hᵀ + R,    K = P Hᵀ S⁻¹,    w += K e,    P = P - K H P + Q

It branches on settings and shapes, never on values. A step that has no usable row, or whose S has
no factor, is masked: its writes leave everything but the counts as it was.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._commit import Writes, commit, write_where
from .._tensors import zeroed_unless
from . import bounds
from .covariance import factored, tall
from .covariance.base import Covariance
from .covariance.blocks import Blocks
from .covariance.gain import Correction
from .noise import Noise, measurement_noise, process_noise
from .outcome import Effect, Outcome, tally
from .prior import is_one_layer, opening_prior
from .rows import (
    Implicit,
    Measurement,
    Rows,
    Screened,
    Verdict,
    as_one_row,
    matrix,
    screen,
    shuffled,
    with_prior,
)
from .settings import Settings
from .state import INDEX, REPAIRED, State
from .view import Step
from .weights import Weights

FORGETTING_CEILING = 10  # forgetting lets a variance grow to this many times its p0
HALF_PRECISION_LIMIT = 6e4


class Measured(NamedTuple):
    """`correction` belongs to `covariance`, which is the state's own or a changed copy of it."""

    covariance: Covariance
    correction: Correction
    repaired: bool = False


def plan_step(
    state: State,
    raw: Rows,
    weights: Weights,
    noise: Noise,
    settings: Settings,
    suspects: Callable[[Tensor], bool] = lambda sound: False,
    opening: bool = False,
) -> tuple[Writes, Outcome]:
    """All that the step will write. `suspects(sound)` says whether to repair P first.

    While `opening`, this may be the first step. That one sets the diagonal of P at once.
    """
    rows, verdict = screen(raw, settings.gate)
    if not raw.error.numel() or noise.r_factor is None:
        increments = tally(verdict, None, bool(settings.gate))[2]
        return [state.counting(increments)], Outcome.of(rows, None)
    step = _begin(state, rows, verdict, weights, noise, settings, opening)

    R = measurement_noise(step, noise)
    r_memories = step._take_remembered()

    measured = _measure(state.covariance, _measurement(step, R, weights, settings), suspects)
    step._correction = correction = _within_range(measured.correction, weights)
    counted, taken, increments = tally(verdict, correction.sound, bool(settings.gate))

    Q = process_noise(step, noise.sources, weights.q_scale)
    Q, move = _masked(taken, Q, _move(correction, Q, weights, settings.weight_limit))
    fade = None if settings.forgetting == 1 else _fade(step, weights.p0, settings.forgetting, taken)

    assert state.memory is not None
    moments = state.memory, torch.stack([*step._moments, step._level_by_output])
    writes: Writes = [
        *_covariance_writes(state, measured, Q, fade, taken),
        *weights.writes(move),
        *(write_where(counted, *pair) for pair in [moments, *r_memories]),
        *(write_where(taken, *pair) for pair in step._take_remembered()),
        state.counting(increments),
    ]
    used = step._verdict.used
    effect = Effect(taken, used, R, move, Q, correction.white, correction.gain_squares)
    return writes, Outcome.of(rows, effect)


def _begin(
    state: State,
    rows: Screened,
    verdict: Verdict,
    weights: Weights,
    noise: Noise,
    settings: Settings,
    opening: bool,
) -> Step:
    """The step as the schedules see it, with the rows that the cost and any limit make of these."""
    if settings.cost == "scalar" and rows.error.numel() > 1:
        rows = as_one_row(rows)
        good = verdict.good.any().view(1, 1)
        verdict = Verdict(good, rows.scale > 0, ~good)
    if settings.weight_limit is not None:
        slope = bounds.slope(weights.read(), settings.weight_limit)
        rows = rows._replace(jacobian=matrix(rows.jacobian) * slope)
    state.memory = state.memory_for(rows.error, noise.first_r(settings))
    if opening:
        prior = opening_prior(rows, weights, settings.recurrent)
        state.covariance.start(prior, state.ledger[INDEX] == 0)
    one_layer = not settings.recurrent and is_one_layer(weights.shapes, rows.error.shape[1])
    return Step(state, rows, verdict, one_layer)


def _within_range(correction: Correction, weights: Weights) -> Correction:
    if weights.narrow:
        fits = (weights.read() + correction.delta).abs().amax() <= HALF_PRECISION_LIMIT
        correction.sound = correction.sound & fits
    return correction


def _move(
    correction: Correction, Q: Tensor | None, weights: Weights, limit: float | None
) -> Tensor:
    """That of the weights: K e, but for the fuzzy recursion and for bounded weights."""
    delta = correction.delta
    if correction.noise_direction is not None and Q is not None:
        delta = delta + Q * correction.noise_direction
    return delta if limit is None else bounds.move(weights.read(), delta, limit)


def _masked(taken: Tensor, Q: Tensor | None, move: Tensor) -> tuple[Tensor | None, Tensor]:
    return None if Q is None else zeroed_unless(taken, Q), zeroed_unless(taken, move)


def _measurement(step: Step, R: Tensor, weights: Weights, settings: Settings) -> Measurement:
    turn = step._state.ledger[INDEX]
    rows = Measurement(step._rows.jacobian, step._rows.innovation.flatten(), R.flatten(), step._HP)
    if settings.weight_decay:
        strength = settings.weight_decay * step._samples
        rows = with_prior(rows, weights.read(), turn, len(R), strength)
    return shuffled(rows, turn) if settings.shuffle else rows


def _measure(P: Covariance, rows: Measurement, suspects: Callable[[Tensor], bool]) -> Measured:
    covariance, correction = _condition(P, rows)
    if not (P.can_degrade and suspects(correction.sound)):
        return Measured(covariance, correction)
    mended = P.clone()
    mended.repair()
    return Measured(*_condition(mended, rows._replace(HP=None)), repaired=True)


def _condition(P: Covariance, rows: Measurement) -> tuple[Covariance, Correction]:
    H, error, noise, HP = rows
    if isinstance(H, factored.Factored) and isinstance(P, Blocks):
        return P, factored.condition(P, H, error, noise)
    if isinstance(H, Implicit):
        return tall.condition_in_pieces(P, H, error, noise)
    return P, tall.condition_any(P, H, error, noise, HP)


def _fade(step: Step, p0: Tensor, forgetting: float, taken: Tensor) -> Tensor:
    """Forgetting divides P by λ, but no variance goes above its ceiling."""
    room = FORGETTING_CEILING * p0 / step.variance.abs()
    return room.clamp_max(1 / forgetting).sqrt().where(taken, 1)


def _covariance_writes(
    state: State, measured: Measured, q: Tensor | None, fade: Tensor | None, taken: Tensor
) -> Writes:
    covariance, correction, repaired = measured
    writes = covariance.writes(correction, q, fade, taken)
    if covariance is state.covariance:
        return writes
    commit(writes)
    count = [partial(state.ledger[REPAIRED].add_, taken)] if repaired else []
    return [*state.covariance.adoption(covariance, taken), *count]
