"""Jacobians from a live autograd graph. They hold for any differentiable code."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .._tensors import on_host

_BUDGET = 2**24  # numbers in flight during one batched backward pass


def join(
    parts: Sequence[Tensor | None], sources: Sequence[Tensor], rows: int, like: Tensor
) -> Tensor:
    """Per-source blocks as one (rows, total size) matrix. A missing block is zeros."""
    blocks = [
        like.new_zeros(rows, source.numel())
        if part is None
        else (part.to_dense() if part.is_sparse else part).reshape(rows, source.numel())
        for part, source in zip(parts, sources, strict=True)
    ]
    return torch.cat(blocks, 1).to(like.dtype)


def _pull(
    output: Tensor, sources: Sequence[Tensor], seed: Tensor, **options: bool
) -> list[Tensor | None]:
    parts = torch.autograd.grad(
        output, sources, seed, retain_graph=True, allow_unused=True, **options
    )
    if all(part is None for part in parts):
        raise RuntimeError(
            "The prediction does not depend on any of this optimizer's parameters. Pass the "
            "output of the model that the optimizer was made for."
        )
    return list(parts)


def gradient(output: Tensor, sources: Sequence[Tensor], seed: Tensor, like: Tensor) -> Tensor:
    """seedᵀ J, shaped (1, total size)."""
    return join(_pull(output, sources, seed), sources, 1, like)


def probe(output: Tensor) -> Tensor:
    """Uneven numbers shaped as `output`, to compare two Jacobians by. They draw on no generator."""
    ramp = torch.arange(1, output.numel() + 1, device=output.device, dtype=torch.float32)
    return (ramp * 2.4).sin().to(output.dtype).view(output.shape)


def agree(a: Tensor, b: Tensor, dtype: torch.dtype) -> bool:
    """Whether the finite entries of `a` are those of `b`, to what `dtype` can hold."""
    known = a.isfinite()
    a, b = a.where(known, 0), b.where(known, 0)
    return bool((a - b).norm() <= torch.finfo(dtype).eps ** 0.6 * a.norm())


def _by_rows(output: Tensor, sources: Sequence[Tensor], like: Tensor, batched: bool) -> Tensor:
    rows, size = output.numel(), sum(source.numel() for source in sources)
    chunk = max(1, _BUDGET // (size + 32 * rows)) if batched else 1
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


def jacobian(output: Tensor, sources: Sequence[Tensor], like: Tensor) -> Tensor:
    """d output / d sources, shaped (elements, total size). The graph is kept."""
    rows, size = output.numel(), sum(source.numel() for source in sources)
    if rows == 0:
        return like.new_zeros(0, size)
    if rows == 1:
        return gradient(output, sources, torch.ones_like(output), like)
    # Not every operation has a second derivative or a batching rule; the last way needs neither.
    if rows > max(2 * size, 64) and on_host(output):
        with suppress(RuntimeError):
            H = _by_columns(output, sources, like)
            if H is not None:
                return H
    with suppress(RuntimeError):
        return _by_rows(output, sources, like, batched=True)
    return _by_rows(output, sources, like, batched=False)
