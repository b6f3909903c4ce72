"""Jacobians of any module: `vmap(jacrev)` where it is valid and pays, else the live graph.

The live graph is always right, but costs the square of the batch. `vmap` is linear, but holds
only if the samples are independent and the module reaches its weights by attribute. That cannot
be read off a module, so its result is checked against one real backward pass.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._tensors import has_values, on_host
from . import graph
from .layout import Layout
from .traces import without_trace

# (the model or a stand-in, state or None, *batched tensors) -> output with the batch first
Forward: TypeAlias = Callable[..., Tensor]
Linearized: TypeAlias = tuple[Tensor, Tensor, Tensor | None]

_SMALL_BATCH, _SMALL_WORK = 16, 4e6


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


class Differentiator:
    """Differentiates one `forward`. It remembers where `vmap` has passed or failed its check."""

    def __init__(self, model: nn.Module, layout: Layout, forward: Forward, compiled: bool) -> None:
        self.model, self.layout, self.forward, self.compiled = model, layout, forward, compiled
        self.verdicts: dict[Any, bool] = {}
        self.mapped = self._per_sample
        if compiled:
            try:
                self.mapped = torch.compile(self._per_sample)
            except Exception as error:  # such as a Python that it does not support
                self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        _warn_uncompiled(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
        self.compiled, self.mapped = False, self._per_sample

    def __call__(self, batch: Sequence[Tensor], state: Tensor | None = None) -> Linearized:
        """The output, its (elements, weights) Jacobian, and the (samples, rows, states) one."""
        samples = len(batch[0]) if batch else 0
        check_once = self.compiled or (samples > 1 and not on_host(batch[0]))
        if check_once and self.verdicts.get(self._situation(batch, state)):
            try:
                call = partial(self._vmapped, batch, state)
                return without_trace(self.model, call, buffers=False)
            except Exception as error:  # a new batch size compiles again
                if not self.compiled:
                    raise
                self._give_up(error)
        with torch.enable_grad():
            leaf = None if state is None else state.detach().requires_grad_()
            output = self.forward(self.model, leaf, *batch)
        if not output.requires_grad:
            raise RuntimeError(
                "The model's output has no gradient. Take out the detach() or no_grad() between "
                "its weights and its output."
            )
        work = samples * output.numel() * self.layout.size
        large = samples > _SMALL_BATCH or (samples > 1 and work > _SMALL_WORK)
        if (self.compiled and samples) or (large and not _is_watched(self.model)):
            checked = self._checked(output, batch, state)
            if checked is not None:
                return checked
        result = self._live(output, leaf)
        if samples > 1 and on_host(output) and not result[1].sum().isfinite():
            return self._checked(output, batch, state) or result  # one NaN spoils a shared graph
        return result

    def is_valid_for(self, batch: Sequence[Tensor]) -> bool:
        """Whether `vmap` passes its check on this batch."""
        if couples_samples(self.model):
            return False
        with torch.enable_grad():
            trial = partial(self.forward, self.model, None, *(x.clone() for x in batch))
            output = without_trace(self.model, trial)
        return self._checked(output, batch, None) is not None

    def _live(self, output: Tensor, leaf: Tensor | None) -> Linearized:
        layout = self.layout
        if leaf is None:
            return output.detach(), graph.jacobian(output, layout.parameters, layout.p0), None
        both = graph.jacobian(output, [*layout.parameters, leaf], layout.p0)
        by_state = both[:, layout.size :].view(len(leaf), -1, *leaf.shape).diagonal(0, 0, 2)
        return output.detach(), both[:, : layout.size], by_state.permute(2, 0, 1)

    def _situation(self, batch: Sequence[Tensor], state: Tensor | None) -> Any:
        modules = tuple((type(m), m.training, len(m._forward_hooks)) for m in self.model.modules())
        return modules, tuple((x.shape[1:], len(x) > 1) for x in batch), state is None

    def _checked(
        self, output: Tensor, batch: Sequence[Tensor], state: Tensor | None
    ) -> Linearized | None:
        situation = self._situation(batch, state)
        if self.verdicts.get(situation) is False or not has_values(output):
            return None
        result = None
        if not couples_samples(self.model) and output.shape[:1] == batch[0].shape[:1]:
            result = self._attempt(batch, state)
        telling = result is None or bool(result[1].sum().isfinite())  # NaN hides the comparison
        if result is not None and not self._matches(result, output):
            result = None
        if telling:
            self.verdicts[situation] = result is not None
        if result is None and self.compiled and telling:
            _warn_uncompiled("its samples cannot be differentiated one by one")
        return result

    def _attempt(self, batch: Sequence[Tensor], state: Tensor | None) -> Linearized | None:
        # Copies: a module may work in place on inputs that the real pass's graph still needs.
        call = partial(self._vmapped, [x.clone() for x in batch], state)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about operations that vmap runs in a loop
                return without_trace(self.model, call)
        except Exception as error:
            if not self.compiled:
                return None
            self._give_up(error)
            return self._attempt(batch, state)

    def _matches(self, result: Linearized, output: Tensor) -> bool:
        values, H, _ = result
        if values.shape != output.shape or not graph.agree(output.detach(), values, output.dtype):
            return False
        seed = graph.probe(output)
        expected = graph.gradient(output, self.layout.parameters, seed, H)
        return graph.agree(expected, seed.reshape(1, -1).to(H) @ H, output.dtype)

    def _vmapped(self, batch: Sequence[Tensor], state: Tensor | None) -> Linearized:
        names = {id(p): name for name, p in self.model.named_parameters()}
        order = [names.get(id(p), "") for p in self.layout.parameters]
        weights = {n: p.detach() for n, p in zip(order, self.layout.parameters, strict=True) if n}
        with torch.enable_grad():  # float32 LSTM has no backward under no_grad
            by, output = self.mapped(weights, dict(self.model.named_buffers()), state, *batch)
        H = self.layout.join([by[0].get(name) for name in order], output.numel())
        return output.detach(), H.detach(), None if state is None else by[1].detach().to(H)

    def _per_sample(self, weights: Any, buffers: Any, state: Tensor | None, *batch: Tensor) -> Any:
        def one(weights: Any, state: Tensor | None, *sample: Tensor) -> tuple[Tensor, Tensor]:
            def model(*arguments: Any, **keywords: Any) -> Any:
                return torch.func.functional_call(
                    self.model, (weights, buffers), arguments, keywords
                )

            lifted = None if state is None else state[None]
            output = self.forward(model, lifted, *(x[None] for x in sample))[0]
            return output.reshape(-1), output

        derive = torch.func.jacrev(one, argnums=(0,) if state is None else (0, 1), has_aux=True)
        mapped = (None, None if state is None else 0, *[0] * len(batch))
        return torch.func.vmap(derive, mapped)(weights, state, *batch)


def _warn_uncompiled(reason: str) -> None:
    message = f"compile=True has no effect on this model, which runs uncompiled ({reason})."
    warnings.warn(message, RuntimeWarning, stacklevel=2)
