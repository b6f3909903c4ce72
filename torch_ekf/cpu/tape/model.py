"""A module, its tape, and the checks that keep the two equal."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import Tensor, nn

from ...jacobian.cells import StateShape, check_stepping
from ...jacobian.tape import Tape, Untraceable
from ...jacobian.tape.closed import is_closed
from ...jacobian.tape.snapshot import is_library_code
from ...jacobian.tape.tracing import PROBES, Run, Step, trace
from ...jacobian.traces import without_trace
from .guard import Guard
from .proof import beyond_rounding, check, flat, misfit, probes
from .runner import Runner

# `agrees` runs the module on this many samples at most, and compares the last few.
_MOST_RUN, _COMPARED = 4096, 8
_ROUNDING = 32  # a misfit of so many times the dtype's epsilon needs no second look
_UNCOMPARED = 63  # calls in a row that a closed model is spared


class TapedModel(Runner):
    """A module as a tape for one sample and one time step. Make one with `static` or `recurrent`.

    Both raise `Untraceable` if the module cannot be put on a tape, or would be slower there. They
    leave no trace in it or in a random generator, and its own errors pass through.

    Before each use, ask `is_current` and then `agrees`. If either says no, make a new one.

    Attributes:
        is_trusted: The model is all library code, so `is_current` sees every change.
        single_shape: Of the output for a batch of one, once `agrees` has seen such a batch.
        looks_up: It uses data as an index. One that is out of range gives NaN on the tape.
    """

    def __init__(
        self,
        model: nn.Module,
        parameters: Sequence[Tensor],
        step: Step,
        batch: Sequence[Tensor],
        state: Tensor | None,
        plain: bool = True,
    ) -> None:
        self._model, self._parameters, self._step = weakref.ref(model), [*parameters], step
        self._batch, self._state = batch, state
        tape, runs = self._trace()
        super().__init__(tape)
        self._tape, self._guard = tape, Guard(model, self._parameters, tape)
        self.single_shape = (1, *tape.output_shape)
        self.looks_up = tape.looks_up
        self.is_trusted = is_library_code(model) and not tape.looks_up
        self._closed = plain and not (self.is_trusted or tape.looks_up) and is_closed(model)
        self._spared: dict[tuple[int, bool], int] = {}
        self._scale = check(self, tape, self._parameters, runs)
        self._tolerance = _ROUNDING * tape.epsilon
        if not (self.is_trusted or self._misfit(state, batch) < beyond_rounding(tape)):
            raise Untraceable("The model computes something else when it needs no gradients.")

    @classmethod
    def static(
        cls,
        model: nn.Module,
        parameters: Sequence[Tensor],
        call: Callable[..., Tensor],
        batch: Sequence[Tensor],
        plain: bool = False,
    ) -> "TapedModel":
        """The tape of `call(*batch)`, whose inputs are a sample's elements, end to end.

        Args:
            model: The module that `call` runs.
            parameters: The trained tensors, in the order of H's columns.
            call: Gives the output, with the samples first.
            batch: Example tensors, with the samples first.
            plain: Whether all else that `call` gives the model is tensors and fixed numbers.
        """
        lengths = {part.shape[:1] for part in batch}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise Untraceable("The model's arguments are not one batch with the samples first.")
        with _attempt(model, lambda: call(*(part.clone() for part in batch))):
            return cls(
                model, parameters, lambda _, b: [call(*b)], [*map(probes, batch)], None, plain
            )

    @classmethod
    def recurrent(
        cls, model: nn.Module, parameters: Sequence[Tensor], sample: Tensor, stepped: bool = True
    ) -> "TapedModel":
        """The tape of one time step, with the state flattened as `StateShape` does it.

        `sample` is one time step of one stream. A model that is not recurrent gets the same error
        as on the tensor engine. So does one that cannot be `stepped` through a sequence.
        """
        with torch.inference_mode(False):
            shape, module = StateShape(model, sample), weakref.proxy(model)

        def step(state: Tensor | None, batch: Sequence[Tensor]) -> list[Tensor]:
            u = batch[0][:, None]
            y, after = module(u) if state is None else module(u, shape.unflatten(state))
            return [shape.flatten(after), y[:, 0]]

        with _attempt(model, lambda: step(None, [sample[None].clone()])):
            state = probes(sample.new_zeros((1, sum(shape.sizes)), dtype=shape.dtype))
            taped = cls(model, parameters, step, [probes(sample[None])], state)
        if stepped and not taped.is_trusted:
            with torch.inference_mode(False), torch.random.fork_rng([]):
                without_trace(model, lambda: check_stepping(model, shape, sample))
        return taped

    def is_current(self) -> bool:
        """False once an attribute, child, hook, class, mode, parameter or buffer has changed.

        New values in a parameter or a buffer are no change: they are read at every call.
        """
        return self._guard.is_current()

    def agrees(self, *batch: Tensor | None) -> bool:
        """Whether the module's own forward pass gives what the tape does. Ask `is_current` first.

        This finds what `is_current` cannot see, such as an array that has changed, or a rule for
        large batches. A model that `is_closed` runs only on a new size of batch, and now and then.
        A recurrent model takes `(u, state)`, each with a row for each stream; `state` may be None.
        """
        if self.is_trusted:
            return True
        state = batch[1] if self._state is not None else None
        parts = [part for part in batch[: len(self._batch)] if part is not None]
        form = parts[0].shape[0], state is None
        if self._spared.get(form):
            self._spared[form] -= 1
            return True
        generator = torch.default_generator.get_state()
        with suppress(Exception):  # the model will raise it again when it is traced or run
            if self._is_rounding(self._misfit(state, parts)):
                self._spared[form] = _UNCOMPARED * self._closed
                return True
        torch.default_generator.set_state(generator)
        return False

    def _is_rounding(self, miss: float) -> bool:
        """A small miss may also be a small change. That would show in a new tape."""
        if self._tolerance < miss < beyond_rounding(self._tape) and self._traces_alike():
            self._tolerance = 2 * miss
        return miss <= self._tolerance

    def _misfit(self, state: Tensor | None, batch: Sequence[Tensor]) -> float:
        if batch[0].shape[0] > _MOST_RUN:
            batch = [part[:_MOST_RUN] for part in batch]
            state = None if state is None else state[:_MOST_RUN]
        start = None if state is None else flat([state], _COMPARED)
        inputs = flat(batch, _COMPARED)
        copies = [
            part.clone() if part.dtype is like.dtype else part.to(like.dtype)
            for part, like in zip(batch, self._batch, strict=True)
        ]
        with torch.no_grad():
            own = self._step(None if state is None else state.clone(), copies)
        if len(inputs) == 1:  # `squeeze` may have taken the batch's dimension too
            self.single_shape = tuple(own[-1].shape)
            own = [part.reshape(1, -1) for part in own]
        return misfit(self.evaluate(start, inputs), flat(own, _COMPARED), self._scale)

    def _trace(self) -> tuple[Tape, list[Run]]:
        model = self._model()
        assert model is not None
        return trace(model, self._parameters, self._step, self._batch, self._state)

    def _traces_alike(self) -> bool:
        with _plain_autograd():
            new, old = self._trace()[0], self._tape
        same = np.array_equal(new.constants, old.constants, equal_nan=True)
        places = [[leaf.tensor.data_ptr() for leaf in tape.leaves] for tape in (new, old)]
        return same and new[:2] == old[:2] and places[0] == places[1]


@contextmanager
def _plain_autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


@contextmanager
def _attempt(model: nn.Module, call: Callable[[], object]) -> Iterator[None]:
    """An error while tracing is the model's own only if it also fails on the user's data."""
    try:
        with _plain_autograd():
            yield
    except Untraceable:
        raise
    except Exception as error:
        failure = error
    else:
        return
    with torch.random.fork_rng([]):
        without_trace(model, call)
    reason = f"{type(failure).__name__}: {failure}".splitlines()[0].rstrip(".")
    raise Untraceable(f"The model failed when traced on {PROBES} samples ({reason}).") from failure
