"""Jacobians from a live autograd graph. They hold for any differentiable code."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .._tensors import readable
from . import backward, entries
from .backward import BUDGET, agree, inputs_first, join, probe

_MANY_SAMPLES, _MUCH_WORK = 32, 1e6  # below both, a batched pass for each row is quicker


def _pull(
    output: Tensor, sources: Sequence[Tensor], seed: Tensor, **options: bool
) -> Sequence[Tensor | None]:
    parts = backward.pull(output, sources, seed, **options)
    if all(part is None for part in parts):
        raise RuntimeError(
            "The prediction does not depend on any of this optimizer's parameters. Pass the "
            "output of the model that the optimizer was made for."
        )
    return parts


def gradient(output: Tensor, sources: Sequence[Tensor], seed: Tensor, like: Tensor) -> Tensor:
    """seedᵀ J, shaped (1, total size)."""
    return join(_pull(output, sources, seed), sources, 1, like)


def _by_rows(output: Tensor, sources: Sequence[Tensor], like: Tensor, batched: bool) -> Tensor:
    rows, size = output.numel(), sum(source.numel() for source in sources)
    chunk = max(1, BUDGET // (size + 32 * rows)) if batched else 1
    index, H = torch.arange(rows, device=output.device), like.new_empty(rows, size)
    for start in range(0, rows, chunk):
        seeds = (index[start : start + chunk, None] == index).to(output.dtype)
        seeds = seeds.view(-1, *output.shape)
        parts = _pull(output, sources, seeds if batched else seeds[0], is_grads_batched=batched)
        H[start : start + chunk] = join(parts, sources, len(seeds), like)
    return H


def _by_columns(output: Tensor, sources: Sequence[Tensor], like: Tensor) -> Tensor | None:
    """Differentiate vᵀJ by v: one pass a weight, not one a row. None if that comes out wrong."""
    with torch.enable_grad():
        seed = probe(output).requires_grad_()
        pulled = join(_pull(output, sources, seed, create_graph=True), sources, 1, like)
    H = _by_rows(pulled, [seed], like, batched=True).T.contiguous()
    return (
        H if agree(pulled.detach(), seed.detach().reshape(1, -1).to(H) @ H, output.dtype) else None
    )


def by_sample(
    output: Tensor, sources: Sequence[Tensor], like: Tensor, states: Sequence[Tensor] = ()
) -> tuple[Tensor, ...] | None:
    """`entries.by_sample`, where it pays and has no device to wait for."""
    rows, size = output.numel(), sum(source.numel() for source in sources)
    if output.ndim == 0 or not readable(output):
        return None
    # A model may treat every step of a sequence as a sample of its own.
    for samples in dict.fromkeys([math.prod(output.shape[: max(1, output.ndim - 1)]), len(output)]):
        pays = samples >= _MANY_SAMPLES or (samples > 1 and samples * rows * size > _MUCH_WORK)
        if (
            pays
            and 0 < rows <= samples * size
            and (parts := entries.by_sample(output, sources, samples, states, like.dtype))
        ):
            return parts
    return None


def _warn_of_cudnn(output: Tensor) -> None:
    nodes = inputs_first(output.grad_fn) if output.grad_fn else ()
    if any(node.name().startswith(("CudnnRnn", "MiopenRnn")) for node, _ in nodes):
        warnings.warn(
            "cuDNN's recurrent layers take one backward pass for each element of the prediction. "
            "Call update() instead, or predict under torch.backends.cudnn.flags(enabled=False).",
            RuntimeWarning,
            stacklevel=2,
        )


def jacobian(output: Tensor, sources: Sequence[Tensor], like: Tensor) -> Tensor:
    """d output / d sources, shaped (elements, total size). The graph is kept."""
    if output.numel() > 1 and (parts := by_sample(output, sources, like)):
        return parts[0]
    return coupled(output, sources, like)


def coupled(output: Tensor, sources: Sequence[Tensor], like: Tensor) -> Tensor:
    """`jacobian`, taking nothing to be independent: a pass for each row, or for each source."""
    rows, size = output.numel(), sum(source.numel() for source in sources)
    if rows == 0:
        return like.new_zeros(0, size)
    if rows == 1:
        return gradient(output, sources, torch.ones_like(output), like)
    # Not every operation has a second derivative or a batching rule; the last way needs neither.
    if rows > max(2 * size, 64) and readable(output):
        with suppress(RuntimeError):
            H = _by_columns(output, sources, like)
            if H is not None:
                return H
    with suppress(RuntimeError):
        return _by_rows(output, sources, like, batched=True)
    H = _by_rows(output, sources, like, batched=False)
    _warn_of_cudnn(output)
    return H
