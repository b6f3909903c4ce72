"""The derivatives of a `Model`'s free run by its weights and by its starting state."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...cpu.arrays import aligned_zeros
from . import kernels
from .kernels import BLOCK, LANES, TILE, packed, rounded_up
from .records import Array

if TYPE_CHECKING:
    from .model import Model


class Whitening(NamedTuple):
    """A row of errors or derivatives becomes `gain * (row - carry * the previous row)`.

    Both are shaped (time, outputs). A gap has a gain of 0, and nothing is carried over it.
    """

    gain: Array
    carry: Array

    @classmethod
    def of(cls, y: Array, noise: Array, pole: Array) -> "Whitening":
        """For the targets `y`, if each output's error is AR(1) with that deviation and pole."""
        known = np.isfinite(y)
        carry = np.concatenate([np.zeros_like(y[:1]), known[:-1] * pole])
        return cls(known / (noise * np.sqrt(1 - carry**2)), carry)

    def cut(self, part: slice) -> "Whitening":
        return Whitening(self.gain[part], self.carry[part])

    def __call__(self, error: Array) -> Array:
        white = np.where(self.gain > 0, error, 0.0)
        white[1:] -= self.carry[1:] * white[:-1]
        return self.gain * white

    def transposed(self, white: Array) -> Array:
        pulls = self.gain * white
        pulls[:-1] -= self.carry[1:] * pulls[1:]
        return pulls


def gradient(model: "Model", u: Array, path: Array, pulls: Array) -> tuple[Array, Array]:
    """`Jᵀ pulls`, at the cost of about two runs: by `hidden` then `output`, and by the state."""
    hidden, output = packed(model.hidden), packed(model.output)
    by_hidden, by_output, by_both = (
        aligned_zeros(*hidden.shape),
        aligned_zeros(*output.shape),
        aligned_zeros(len(output)),
    )
    room = tuple(aligned_zeros(4, output.shape[1] + LANES))
    course, gradients = (np.ascontiguousarray(u), path), (by_hidden, by_output, by_both)
    kernels.backward(model.form, (hidden, output), room, course, pulls, gradients)
    parts = by_hidden[:, : model.direct], by_output[:, : model.output.shape[1]]
    return np.concatenate(parts, None), by_both[: model.states] @ model.prior.root


class Derivatives:
    """Carries them along a run. The columns are the `chosen` weights, the states, then zeros.

    The starting state is taken as `prior.mean + prior.root @ those states`.
    """

    def __init__(self, model: "Model", chosen: NDArray[np.bool_] | None = None) -> None:
        hidden, output, n = model.hidden, model.output, model.states
        places = np.flatnonzero(False if chosen is None else chosen)
        unit, read = np.divmod(places[places < hidden.size], model.direct)
        row, feature = np.divmod(places[len(unit) :] - hidden.size, output.shape[1])
        self.size, self.width = len(places), rounded_up(len(places) + n, TILE)
        height, units = rounded_up(len(output), 2), rounded_up(len(hidden), LANES)
        columns = np.zeros((height, self.width))
        columns[: len(output), : len(unit)] = output[:, model.direct + unit]
        columns[row, np.arange(len(unit), self.size)] = 1
        slope_of, feature_of = np.full(self.width, units), np.zeros(self.width, np.int64)
        slope_of[: len(unit)], feature_of[: self.size] = unit, np.concatenate([read, feature])
        self._model = model.form, hidden, output, _spans(model, height)
        self._weights = _tiled(columns), slope_of, feature_of
        self._room = (
            np.empty((BLOCK, model.direct + units)),
            np.ones((BLOCK, units + 1)),
            aligned_zeros(BLOCK, height, rounded_up(n, LANES)),
            aligned_zeros(BLOCK, TILE),
            aligned_zeros(height, TILE),
        )
        first = np.zeros_like(columns)
        first[:n, self.size : self.size + n] = model.prior.root
        self._first, self._D = _tiled(first), _tiled(first)

    def restart(self) -> None:
        self._D[:] = self._first

    def tie(self, follow: Array) -> None:
        """From here on, the starting state moves by `follow @` the weights' move."""
        D = np.hstack(list(self._D))
        D[:, : self.size] += D[:, self.size : self.size + len(follow)] @ follow
        self._D = _tiled(D)

    def along(
        self, u: Array, path: Array, whitening: Whitening, kept: NDArray[np.bool_] | None = None
    ) -> Array:
        """The whitened rows of J at the `kept` times."""
        place = np.arange(len(u)) if kept is None else np.where(kept, kept.cumsum() - 1, -1)
        J = np.empty((place.max() + 1, whitening.gain.shape[1], self.width))
        u, gain, carry = map(np.ascontiguousarray, (u, *whitening))
        course, rows = (u, path), (gain, carry, place)
        kernels.sensitivities(self._model, self._room, self._weights, course, rows, self._D, J)
        return J.reshape(-1, self.width)


def _tiled(matrix: Array) -> Array:
    return packed(matrix.reshape(len(matrix), -1, TILE).transpose(1, 0, 2))


def _spans(model: "Model", height: int) -> kernels.Places:
    """The start and stop of the states that each pair of rows reads: few, in a modal form."""
    reads = np.zeros((height, model.states), bool)
    reads[: len(model.output)] = model.output[:, : model.states] if not len(model.hidden) else True
    pairs = reads[::2] | reads[1::2]
    return np.column_stack([pairs.argmax(1), model.states - pairs[:, ::-1].argmax(1)]).ravel()
