"""R and Q for one step, from the schedules."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._tensors import like, times
from .settings import Settings
from .view import Step


class Law(Protocol):
    """A schedule, as the filter sees it."""

    _built_in: bool

    def _evaluate(self, step: Step) -> float | Tensor: ...

    def _family(self) -> Sequence["Law"]: ...


class Source(NamedTuple):
    """The Q of a run of weights."""

    q: float | Law
    span: slice


class Noise(NamedTuple):
    r: Law
    r_factor: float | Tensor | None  # R is r times this. None stands still, as at lr = 0
    sources: Sequence[Source]

    def first_r(self, settings: Settings) -> float | Tensor:
        """A guess at R, before any step."""
        value = getattr(self.r, "value", None)
        return value if isinstance(value, float) else settings.target_variance

    def laws(self) -> list[Law]:
        """The schedules, and those that they wrap."""
        outermost = [self.r, *(q for q, _ in self.sources if not isinstance(q, float))]
        return [law for outer in outermost for law in outer._family()]

    def scaled(self, r: Tensor) -> Tensor:
        return r if self.r_factor is None else times(r, self.r_factor)


def measurement_noise(step: Step, noise: Noise) -> Tensor:
    """The diagonal of R, (samples, outputs)."""
    r = like(noise.r._evaluate(step), step.error)
    step._note_level(r)
    return noise.scaled(r).expand_as(step.error)


def process_noise(
    step: Step, sources: Sequence[Source], scale: Tensor | None = None
) -> Tensor | None:
    """The diagonal of Q, as one number or (weights,). None if it is known to be 0."""
    reference, size = step._state.covariance.reference, step._state.covariance.size
    values: dict[int, float | Tensor] = {}  # groups may share a schedule, which must run only once
    for q, _ in sources:
        if id(q) not in values:
            values[id(q)] = value = q if isinstance(q, float) else q._evaluate(step)
    if isinstance(value, float) and all(isinstance(v, float) and v == 0 for v in values.values()):
        return None
    if len(sources) == 1:
        Q = like(value, reference)
    else:
        Q = torch.cat([like(values[id(q)], reference).expand(size)[span] for q, span in sources])
    return Q if scale is None else Q * scale


class Memento:
    """The attributes of the user's schedules, to put back if a step fails."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._saved = [(vars(law), vars(law).copy()) for law in laws]

    def restore(self) -> None:
        for attributes, before in self._saved:
            attributes.clear()
            attributes.update(before)
