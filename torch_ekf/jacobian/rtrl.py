"""Real-time recurrent learning, with an optional filter on each stream's state.

Each stream carries its state x, the sensitivity D = dx/dw and, to estimate the state, the
covariance Σ that x would have if the weights were known. Filtering x and w in these two stages
(Friedland 1969) costs one small filter a stream, and leaves P the size of the weights alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

OUTLIER = 25  # squared standard deviations beyond which a target moves the state less


class Belief(NamedTuple):
    state: Tensor  # (streams, states)
    sensitivity: Tensor  # (streams, states, weights); no weights under BPTT
    spread: Tensor  # Σ, (streams, states, states); no columns unless the state is estimated


class Evidence(NamedTuple):
    """What the state filter reads at one time step."""

    weight: Tensor  # (streams, outputs)
    noise: Tensor  # R, (outputs,)
    age: Tensor  # (streams,). At 0, a stream does not know its state
    fading: "Fading"


class Fading(NamedTuple):
    """How the state filter forgets. It must, or it would never get over a poor start."""

    noise: float | Tensor  # added to Σ each step, as a multiple of R
    rate: float | Tensor  # Σ grows by this share a step, which only a slow mode retains
    settling: int  # the age by which a stream should have found its state

    @classmethod
    def at(cls, progress: Tensor | None, priming: int) -> "Fading":
        """A run moves from predicting a few steps ahead, which is easy, to nearly a free run."""
        done = 1.0 if progress is None else progress
        return cls(math.e ** (-300 * done), 0.05 * 0.04**done, max(priming, 20))


def _faded(joint: Tensor, states: int, seen: Evidence) -> Tensor:
    """The ceiling keeps the targets from holding an unstable model on course."""
    noise, rate, settling = seen.fading
    age = seen.age.to(joint.dtype)
    share = (joint.diagonal(dim1=1, dim2=2)[:, states:] / seen.noise).amax(1)
    ceiling = 4 * (rate + noise**0.5 + 1 / age) / share.clamp_min(1e-30)
    factor = ceiling.clamp(max=1 + rate).where(age >= settling, 1 + rate)
    return joint * factor.where(2 * age >= settling, 1 + 20 / settling)[:, None, None]


def propagate(
    linear: tuple[Tensor, ...], belief: Belief, target: Tensor, seen: Evidence | None
) -> tuple[Belief, Tensor, Tensor, Tensor]:
    """From a cell's [next state, outputs] and Jacobians: the new belief, prediction, error and H.

    With a state filter, the outputs are taken in turn, and each error and row of H is scaled
    down by how much of its variance the uncertain state explains.
    """
    (value, by_state, by_weight), states = linear, belief.state.shape[1]
    total = torch.baddbmm(by_weight, by_state, belief.sensitivity)
    prediction, spread = value[:, states:], belief.spread
    if seen is None:
        error, H = target - prediction, total[:, states:]
    else:
        joint, errors, rows = _faded(by_state @ spread @ by_state.mT, states, seen), [], []
        for o in range(prediction.shape[1]):
            port = states + o
            e = target[:, o] - value[:, port]
            used = (seen.weight[:, o] > 0) & (e.abs() < 1e30)
            r = seen.noise[o] / seen.weight[:, o]
            variance = joint[:, port, port].clamp_min(0) + r
            scale = (r / variance).sqrt().where(used, 1)
            errors.append(scale * e)
            rows.append(scale[:, None] * total[:, port])
            column = joint[:, :, port]
            gain = (column / variance.maximum(e * e / OUTLIER)[:, None]).where(used[:, None], 0)
            value = value + gain * e.where(used, 0)[:, None]
            total = total - gain[:, :, None] * total[:, port, None]
            joint = joint - gain[:, :, None] * column[:, None]
        error, H = torch.stack(errors, 1), torch.stack(rows, 1)
        drift = seen.fading.noise * seen.noise.mean() + (seen.age == 0)
        spread = (joint + joint.mT)[:, :states, :states] / 2
        spread.diagonal(dim1=1, dim2=2).add_(drift[:, None])
    return Belief(value[:, :states], total[:, :states], spread), prediction, error, H.flatten(0, 1)


def corrected(belief: Belief, delta: Tensor) -> Belief:
    """x += D Δw: the state that the new weights would have reached."""
    return belief._replace(state=belief.state + belief.sensitivity @ delta)
