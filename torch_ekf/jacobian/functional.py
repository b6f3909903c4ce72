"""Jacobians of any module: `vmap(jacrev)` where it is valid and pays, else the live graph.

The live graph is always right, but costs the square of the batch where `entries` cannot split it
by sample. `vmap` is linear, but holds
only if the samples are independent and the module reaches its weights by attribute. That cannot
be read off a module, so its result is checked against one real backward pass.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._tensors import full_precision, has_values, readable
from . import graph, program
from .backward import agree, probe
from .gaps import cleaned, finite_samples, masked
from .layout import Layout
from .recurrences import has_fused_layers, unfused
from .sentry import has_hooks
from .tape.snapshot import Snapshot
from .traces import without_cudnn, without_trace

Model: TypeAlias = Callable[..., Any]  # a module or its stand-in; it takes the user's data
Build: TypeAlias = Callable[[Sequence[Tensor]], Model]  # the model, given its trained weights
# (the model, state or None, *batched tensors) -> output with the batch first
Forward: TypeAlias = Callable[..., Tensor]
# The output, its (elements, weights) Jacobian and, given a state, its (samples, rows, states) one
Linearized: TypeAlias = tuple[Tensor, ...]

_SMALL_BATCH, _SMALL_WORK = 16, 4e6
_KEPT = 256  # traceable functions


def normalises_batches(model: nn.Module) -> bool:
    norm = nn.modules.batchnorm._BatchNorm
    return any(
        isinstance(m, norm) and (m.training or m.running_mean is None) for m in model.modules()
    )


def couples_samples(model: nn.Module) -> bool:
    """Whether a layer is known to mix the samples, or to draw random numbers."""
    dropout = nn.modules.dropout._DropoutNd
    return normalises_batches(model) or any(
        isinstance(m, dropout) and m.training and m.p > 0 for m in model.modules()
    )


def _is_watched(model: nn.Module) -> bool:
    """Whether a hook would see the second pass that `vmap` takes, and its stand-in tensors."""
    shared = nn.modules.module
    return bool(shared._global_forward_hooks or shared._global_forward_pre_hooks) or any(
        m._forward_hooks or m._forward_pre_hooks for m in model.modules()
    )


def pull_rows(output: Tensor, pull: Callable[..., tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    """`pull`, from `torch.func.vjp`, on each element of `output` in turn."""
    seeds = torch.eye(output.numel(), dtype=output.dtype, device=output.device)
    return torch.func.vmap(pull)(seeds.view(-1, *output.shape))


def per_sample(
    forward: Forward, build: Build, weights: Sequence[Tensor], state: Tensor | None, *batch: Tensor
) -> Linearized:
    """Differentiate each sample on its own. It is `vmap(jacrev)`, with one basis for them all."""

    def one(sources: list[Tensor], *sample: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        def run(*sources: Tensor) -> Tensor:
            lifted = None if state is None else sources[-1][None]
            return forward(build(sources[: len(weights)]), lifted, *(x[None] for x in sample))[0]

        output, pull = torch.func.vjp(run, *sources)[:2]
        return output, pull_rows(output, pull)

    states = [] if state is None else [state]
    axes = [*[None] * len(weights), *[0] * len(states)], *[0] * len(batch)
    output, parts = torch.func.vmap(one, axes)([*weights, *states], *batch)
    blocks = [part.reshape(output.numel(), -1) for part in parts[: len(weights)]]
    return output, torch.cat(blocks, 1), *parts[len(weights) :]


class Differentiator:
    """Differentiates a module. It remembers where `vmap` has passed or failed its check."""

    def __init__(self, model: nn.Module, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.verdicts: dict[Hashable, bool] = {}
        self._pure: dict[Hashable, program.Function | None] = {}
        self._snapshot: Snapshot | None = None

    def __call__(
        self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None = None
    ) -> Linearized:
        samples = len(batch[0]) if batch else 0
        check_once = samples > 1 and not readable(batch[0])
        if check_once and self.verdicts.get(self._situation(batch, state)):
            call = partial(self._vmapped, forward, batch, state)
            return without_trace(self.model, call, buffers=False)
        leaf = None if state is None else state.detach().requires_grad_()
        return self.of_output(forward, self.run(forward, batch, leaf), batch, leaf)

    def of_output(
        self, forward: Forward, output: Tensor, batch: Sequence[Tensor], leaf: Tensor | None = None
    ) -> Linearized:
        """Differentiate what `run` gave. `leaf` is the state that it started from."""
        samples, state = len(batch[0]) if batch else 0, None if leaf is None else leaf.detach()
        if samples > 1 and output.shape[:1] == (samples,):
            states = [] if leaf is None else [leaf]
            if parts := graph.by_sample(output, self.layout.parameters, self.layout.p0, states):
                return output.detach(), *parts
        work = samples * output.numel() * self.layout.size
        large = samples > _SMALL_BATCH or (samples > 1 and work > _SMALL_WORK)
        if large and not _is_watched(self.model):
            checked = self._checked(forward, output, batch, state)
            if checked is not None:
                return checked
        result = self._live(output, leaf)
        if samples > 1 and readable(output) and not result[1].sum().isfinite():
            # One NaN spoils a shared graph.
            return self._checked(forward, output, batch, state) or result
        return result

    def run(self, forward: Forward, batch: Sequence[Tensor], leaf: Tensor | None = None) -> Tensor:
        """The module's own forward pass, with its graph."""
        with torch.enable_grad(), unfused(self.model):
            output = forward(self.model, leaf, *batch)
        if not output.requires_grad:
            raise RuntimeError(
                "The model's output has no gradient. Take out the detach() or no_grad() between "
                "its weights and its output."
            )
        return output

    def is_valid_for(
        self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None = None
    ) -> bool:
        """Whether `vmap` passes its check on this batch. The model is left as it was."""
        if couples_samples(self.model) or not batch:
            return False
        with full_precision(self.layout.p0):
            output = self._trial(forward, batch, state)
            return self._checked(forward, output, batch, state) is not None

    def pure(
        self, forward: Forward, key: Hashable, batch: Sequence[Tensor], state: Tensor | None = None
    ) -> program.Function | None:
        """`vmap`'s result as a function of (*batch, any state) that a compiler can trace.

        It stays the same object while the module, `key` and the shapes do.
        """
        scripted = any(isinstance(m, torch.jit.ScriptModule) for m in self.model.modules())
        if scripted or has_hooks(self.model):
            return None
        if self._snapshot is None or not self._snapshot.is_current() or len(self._pure) > _KEPT:
            self._pure = {}
        key = key, state is None, *[(x.shape, x.dtype) for x in batch]
        if key not in self._pure:
            with torch.inference_mode(False):
                self._pure[key] = self._traceable(forward, batch, state)
            self._snapshot = Snapshot(self.model)
        return self._pure[key]

    def _traceable(
        self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None
    ) -> program.Function | None:
        data = cleaned(batch if state is None else [*batch, state])  # NaN would hide a mismatch
        count, build, layout = len(batch), self._builder(), self.layout
        if not self.is_valid_for(forward, data[:count], *data[count:]):
            return None

        def function(*data: Tensor) -> Linearized:
            weights = [p.detach() for p in layout.parameters]
            state = data[count] if len(data) > count else None
            with torch.no_grad():
                output, *slopes = per_sample(forward, build, weights, state, *cleaned(data[:count]))
            if reals := [x for x in data if x.is_floating_point() and x.numel()]:
                output = masked(output, finite_samples(reals))
            return tuple(part.to(layout.dtype) for part in (output, *slopes))

        if not has_fused_layers(self.model):
            return function
        # Dynamo refuses torch's recurrent layers, but not a recording of their equations.
        with suppress(program.UnrecordableError), unfused(self.model):
            recording = partial(program.record, function, data)
            return without_trace(self.model, recording, buffers=False)(layout.device)
        return None

    def _live(self, output: Tensor, leaf: Tensor | None) -> Linearized:
        layout = self.layout
        if leaf is None:
            return output.detach(), graph.coupled(output, layout.parameters, layout.p0)
        both = graph.coupled(output, [*layout.parameters, leaf], layout.p0)
        by_state = both[:, layout.size :].view(len(leaf), -1, *leaf.shape).diagonal(0, 0, 2)
        return output.detach(), both[:, : layout.size], by_state.permute(2, 0, 1)

    def _situation(self, batch: Sequence[Tensor], state: Tensor | None) -> tuple[object, ...]:
        modules = tuple((type(m), m.training, len(m._forward_hooks)) for m in self.model.modules())
        return modules, tuple((x.shape[1:], len(x) > 1) for x in batch), state is None

    def _checked(
        self, forward: Forward, output: Tensor, batch: Sequence[Tensor], state: Tensor | None
    ) -> Linearized | None:
        situation = self._situation(batch, state)
        if self.verdicts.get(situation) is False or not has_values(output):
            return None
        result = None
        if not couples_samples(self.model) and output.shape[:1] == batch[0].shape[:1]:
            result = self._attempt(forward, batch, state)
        telling = result is None or bool(result[1].sum().isfinite())  # NaN hides the comparison
        if result is not None and not self._matches(result, output):
            rounded = output.dtype == torch.float32 and result[0].shape == output.shape
            result = result if rounded and self._matches_exactly(forward, batch, state) else None
        if telling:
            self.verdicts[situation] = result is not None
        return result

    def _attempt(
        self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None
    ) -> Linearized | None:
        # Copies: a module may work in place on inputs that the real pass's graph still needs.
        call = partial(self._vmapped, forward, [x.clone() for x in batch], state)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about operations that vmap runs in a loop
                return without_trace(self.model, call)
        except Exception:
            return None

    def _matches(self, result: Linearized, output: Tensor) -> bool:
        values, H = result[:2]
        if values.shape != output.shape or not agree(output.detach(), values, output.dtype):
            return False
        seed = probe(output)
        expected = graph.gradient(output, self.layout.parameters, seed, H)
        return agree(expected, seed.reshape(1, -1).to(H) @ H, output.dtype)

    def _matches_exactly(
        self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None
    ) -> bool:
        """The check again without TF32, whose rounding alone fails it. cuDNN's is on by default."""
        single = self.layout.p0.new_empty(0, dtype=torch.float32)
        with full_precision(single), without_cudnn():
            output = self._trial(forward, batch, state)
            result = self._attempt(forward, batch, state)
            return result is not None and self._matches(result, output)

    def _trial(self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None) -> Tensor:
        """A forward pass that leaves no trace in the model or the random generator."""
        run = partial(self.run, forward, [x.clone() for x in batch], state)
        with torch.random.fork_rng([]):
            return without_trace(self.model, run)

    def _builder(self) -> Build:
        model, places = self.model, {id(p): i for i, p in enumerate(self.layout.parameters)}
        # One name for each attribute: given a module under two, torch leaves its stand-ins behind.
        names = {
            name: places[id(p)]
            for prefix, module in model.named_modules()
            for name, p in module.named_parameters(prefix, recurse=False, remove_duplicate=False)
            if id(p) in places
        }

        def build(weights: Sequence[Tensor]) -> Model:
            named = {name: weights[place] for name, place in names.items()}
            return lambda *args, **keywords: torch.func.functional_call(
                model, named, args, keywords, tie_weights=False
            )

        return build

    def _vmapped(
        self, forward: Forward, batch: Sequence[Tensor], state: Tensor | None
    ) -> Linearized:
        weights = [p.detach() for p in self.layout.parameters]
        with torch.no_grad(), unfused(self.model):
            output, *slopes = per_sample(forward, self._builder(), weights, state, *batch)
        return output, *(slope.to(self.layout.dtype) for slope in slopes)
