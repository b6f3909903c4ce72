"""Holding a new tape to the module's own values, and to autograd."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...jacobian.tape import Tape, Untraceable
from ...jacobian.tape.program import WEIGHT, Instruction, Leaf, Op, Routine
from ...jacobian.tape.tracing import PROBES, Run
from ..jit import kernel
from .runner import Runner
from .table import Doubles


def _scatter(*shape: int) -> Doubles:
    """Numbers between a half and one, in no order, without a random generator."""
    return 0.75 + 0.25 * np.sin(np.arange(1.0, 1 + math.prod(shape)) ** 2).reshape(shape)


def probes(examples: Tensor) -> Tensor:
    """Samples that are like the examples, but finite, not zero, and all different."""
    if not examples.is_cpu or examples.layout is not torch.strided:
        raise Untraceable("The data is not a plain, dense tensor on the CPU.")
    taken = torch.stack([examples[i % len(examples)].detach() for i in range(PROBES)])
    if not taken.is_floating_point():
        return taken
    taken = taken.nan_to_num(0, 0, 0)
    return (taken + 0.5 * (taken == 0)) * torch.from_numpy(_scatter(*taken.shape)).to(taken.dtype)


def flat(parts: Sequence[Tensor], last: int) -> Doubles:
    """The last few samples, each as one row."""
    rows = [part.numpy(force=True)[-last:].reshape(min(last, part.shape[0]), -1) for part in parts]
    joined = rows[0] if len(rows) == 1 else np.concatenate(rows, 1, dtype=np.float64)
    return np.array(joined, np.float64, order="C")


@kernel
def _largest_miss(ours: Doubles, theirs: Doubles, scale: Doubles) -> float:
    largest = 0.0
    for i in range(len(ours)):
        for j in range(len(scale)):
            miss = abs(ours[i, j] - theirs[i, j]) / (abs(theirs[i, j]) + scale[j])
            largest = miss if miss > largest else largest
    return largest


def misfit(ours: Doubles, theirs: Doubles, scale: Doubles) -> float:
    """The largest difference, against the number's size plus its column's `scale`.

    What is not finite is left out: float32 overflows sooner, and such rows are screened anyway.
    """
    if ours.shape != theirs.shape:
        return math.inf
    return _largest_miss(ours, theirs, scale)


def beyond_rounding(tape: Tape) -> float:
    """A `misfit` of half the digits, which even a badly conditioned model stays within."""
    return 8 * math.sqrt(tape.epsilon)


def check(runner: Runner, tape: Tape, parameters: Sequence[Tensor], runs: list[Run]) -> Doubles:
    """Compare the values and one vector-Jacobian product. Returns each value's usual size."""
    tolerance = beyond_rounding(tape)
    mixture = _scatter(runner.states + runner.outputs)
    mixed = Runner(_mixed(tape, mixture))
    for state, batch, values in reversed(runs):
        start, inputs = None if state is None else flat([state], PROBES), flat(batch, PROBES)
        own = flat([values], PROBES)
        if _differ(runner.evaluate(start, inputs), own, tolerance):
            raise Untraceable("The model's outputs differ from those of its trace.")
        _, by_state, by_weight = mixed.linearize(start, inputs)
        ours = [by_weight[:, -1].sum(0), *([] if state is None else [by_state[:, -1].ravel()])]
        leaves = [*parameters, *([] if state is None else [state])]
        theirs = _gradient(values, mixture, leaves)
        if _differ(np.concatenate(ours), theirs, tolerance):
            raise Untraceable("The model's gradients differ from those of its trace.")
    return np.abs(np.where(np.isfinite(own), own, 0)).max(0)


def _differ(ours: Doubles, theirs: Doubles, tolerance: float) -> bool:
    """Where torch has a number. A NaN on the tape differs from it."""
    known = np.isfinite(theirs)
    size = np.abs(theirs[known]).max(initial=0) + tolerance
    return not (np.abs(ours[known] - theirs[known]) <= tolerance * size).all()


def _gradient(values: Tensor, mixture: Doubles, leaves: list[Tensor]) -> Doubles:
    wanted = [leaf for leaf in leaves if leaf.requires_grad and values.requires_grad]
    seed = torch.from_numpy(mixture).to(values.dtype).expand_as(values)
    slopes = torch.autograd.grad(values, wanted, seed, allow_unused=True) if wanted else ()
    found = {id(leaf): g for leaf, g in zip(wanted, slopes, strict=True) if g is not None}
    parts = (
        found[id(leaf)].to_dense().numpy().ravel() if id(leaf) in found else np.zeros(leaf.numel())
        for leaf in leaves
    )
    return np.concatenate([np.empty(0), *parts])


def _mixed(tape: Tape, mixture: Doubles) -> Tape:
    """A tape whose last result is a mixture of this one's. Its Jacobian has few rows to hold."""
    first = WEIGHT + sum(leaf.tensor.numel() for leaf in tape.leaves)

    def extend(routine: Routine) -> Routine:
        rows, width = tape.states + 1, len(mixture)
        step = Instruction(
            Op.LINEAR, routine.end, rows, routine.result, first, (True, False), width, (0, 1)
        )
        return Routine((*routine.instructions, step), routine.end, routine.end + rows)

    leaves = (*tape.leaves, Leaf(torch.from_numpy(mixture), first, -1))
    routines = {"carried": extend(tape.carried), "fresh": extend(tape.fresh)}
    return tape._replace(**routines, leaves=leaves, output_shape=())  # type: ignore[arg-type]
