"""From a module to its tape, with the proof that one sample's tape serves for any batch."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.nn.attention import SDPBackend, sdpa_kernel

from .graph import Graph
from .program import FOREIGN, SLOT, Routine, Tape, Untraceable
from .recorder import Escapes, Outside, Recorder
from .snapshot import Snapshot, has_hooks, is_compiled

# Takes a state or None, and the batch. Gives the next state, if there is one, and the output.
Step: TypeAlias = Callable[[Tensor | None, Sequence[Tensor]], Sequence[Tensor]]

PROBES = 3
_MIXED = "A sample's output depends on the other samples of its batch."
_SIZED = "What the model computes depends on the size of the batch, or changes from call to call."


class Run(NamedTuple):
    """A call of the module, with its graph: [next state, outputs] for each sample."""

    state: Tensor | None
    batch: Sequence[Tensor]
    values: Tensor


def trace(
    model: nn.Module,
    parameters: Sequence[Tensor],
    step: Step,
    batch: Sequence[Tensor],
    state: Tensor | None,
) -> tuple[Tape, list[Run]]:
    """The tape, and the runs that it came from, to check it against.

    The first of two samples is followed, and then the last of three. Neither may touch another
    sample, and both must give the same instructions. `batch` and `state` hold three samples.
    """
    if is_compiled(model):
        raise Untraceable("The model is scripted or compiled: give the module that it came from.")
    if has_hooks(model):
        raise Untraceable("The model has a hook, which must see every call.")
    outside = Outside(parameters)
    states = 0 if state is None else state.shape[1]
    routines, runs, looks_up = [], [], False
    for start in [None] if state is None else [state, None]:
        found = []
        for size, sample in ((2, 0), (PROBES, PROBES - 1)):
            run = _Following(outside, states, [part[:size] for part in batch], sample)
            with _watched(model):
                found.append(run.record(step, None if start is None else start[:size]))
            looks_up |= run.graph.looks_up
        (routine, shape, _), (other, other_shape, last) = found
        if (routine[:2], shape) != (other[:2], other_shape):
            raise Untraceable(_SIZED)
        routines.append(routine)
        runs.append(last)
    pool, pinned = outside.pool, tuple(outside.pinned.values())
    constants = tuple(map(float.fromhex, pool.constants))
    sizes = (_width(batch), states, shape, outside.columns)
    parts = (routines[0], routines[-1], tuple(pool.leaves), constants, pinned)
    return Tape(*parts, *sizes, outside.epsilon, looks_up), runs


def _width(batch: Sequence[Tensor]) -> int:
    return sum(math.prod(part.shape[1:]) for part in batch)


class _Following:
    """One run of the module, following one sample."""

    def __init__(self, outside: Outside, states: int, batch: list[Tensor], sample: int) -> None:
        self.graph = Graph(outside.pool, states, _width(batch))
        self._recorder = Recorder(outside, self.graph)
        self._states, self._batch, self._sample = states, batch, sample

    def _enter(self, tensor: Tensor, first: int) -> Tensor:
        """A copy, which the model may change in place."""
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        numbers = np.full((len(tensor), tensor[0].numel()), FOREIGN)
        numbers[self._sample] = first + np.arange(numbers.shape[1])
        self._recorder.give(tensor, numbers.reshape(tensor.shape))
        return tensor

    def record(self, step: Step, state: Tensor | None) -> tuple[Routine, tuple[int, ...], Run]:
        recorder, size, first, batch = self._recorder, len(self._batch[0]), SLOT + self._states, []
        for part in self._batch:
            batch.append(self._enter(part, first))
            first += part[0].numel()
        state = None if state is None else state.detach().requires_grad_()
        given = None if state is None else self._enter(state, SLOT)
        try:
            with Escapes(recorder), recorder:
                parts = step(given, batch)
        finally:
            if recorder.refusal is not None:
                raise recorder.refusal
        if not all(isinstance(p, Tensor) and p.shape[:1] == (size,) for p in parts):
            raise Untraceable("The model's output is not one tensor with the samples first.")
        if not (parts[-1].is_floating_point() and parts[-1].numel()):
            raise Untraceable("The model's output holds no real numbers.")
        own = [recorder.read(part).numbers[self._sample].ravel() for part in parts]
        results = np.concatenate(own).tolist()
        if FOREIGN in results:
            raise Untraceable(_MIXED)
        values = torch.cat([part.reshape(size, -1) for part in parts], 1)
        _refuse_custom_backward(values)
        run = Run(state, self._batch, values)
        return self.graph.routine(results), tuple(parts[-1].shape[1:]), run


def _refuse_custom_backward(values: Tensor) -> None:
    waiting, seen = [values.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, BackwardCFunction):
            raise Untraceable("The model has a backward pass of its own.")
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(earlier for earlier, _ in node.next_functions)


@contextmanager
def _watched(model: nn.Module) -> Iterator[None]:
    """Run with plain operators. Undo, and refuse, what the run changes outside its tensors."""
    for module in model.modules():
        if isinstance(module, nn.RNNBase):
            module._update_flat_weights()  # a cache, which its next call would refresh
    snapshot, python, numpy = Snapshot(model), random.getstate(), np.random.get_state()
    with ExitStack() as stack:
        stack.callback(torch._C._set_mkldnn_enabled, torch._C._get_mkldnn_enabled())
        torch._C._set_mkldnn_enabled(False)  # it would run an LSTM as one operator
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        try:
            yield
        finally:
            changed = snapshot.restore()
            moved = np.random.get_state()
            drew = random.getstate() != python or not all(map(np.array_equal, moved, numpy))
            if drew:
                random.setstate(python)
                np.random.set_state(numpy)
    if drew:
        raise Untraceable("The model draws random numbers.")
    if changed:
        raise Untraceable("The model changes an attribute or a global as it runs.")
