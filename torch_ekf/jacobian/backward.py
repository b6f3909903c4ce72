"""Backward passes that keep their graph, and the means to compare what they give."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

BUDGET = 2**24  # numbers in flight during one batched backward pass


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


def inputs_first(root: Node) -> Iterator[tuple[Node, Sequence[tuple[Node | None, int]]]]:
    """Each node of a graph with its edges, after the nodes that those lead to."""
    seen, stack = {root}, [(root, root.next_functions)]
    while stack:
        child = next((n for n, _ in stack[-1][1] if n is not None and n not in seen), None)
        if child is None:
            yield stack.pop()
        else:
            seen.add(child)
            stack.append((child, child.next_functions))


def _reclaim_buffers(output: Tensor, undo: ExitStack) -> None:
    """Let the graph of a compiled model be used again.

    `torch.compile` may give its backward pass leave to overwrite what the forward pass saved,
    and then refuses to keep the graph. So lift the refusal, and put those tensors back.
    """
    assert output.grad_fn is not None
    for node, _ in inputs_first(output.grad_fn):
        metadata = getattr(getattr(node, "_forward_cls", None), "metadata", None)
        if metadata is not None and hasattr(metadata, "bw_donated_idxs"):
            for saved in node.saved_tensors:  # type: ignore[attr-defined]
                storage = saved.untyped_storage()
                undo.callback(storage.copy_, storage.clone())
            undo.callback(setattr, metadata, "bw_donated_idxs", metadata.bw_donated_idxs)
            metadata.bw_donated_idxs = []


def pull(
    output: Tensor, sources: Sequence[Tensor | GradientEdge], seed: Tensor, **options: bool
) -> Sequence[Tensor | None]:
    """seedᵀ J, as a part for each source. That of an unused source is None."""
    grad = partial(torch.autograd.grad, output, sources, seed, retain_graph=True, allow_unused=True)  # type: ignore[arg-type]
    try:
        return grad(**options)
    except RuntimeError as error:
        if "RNN backward can only be called in training mode" in str(error):
            raise RuntimeError(
                "cuDNN cannot differentiate a recurrent layer that ran in evaluation mode. Call "
                "update() instead, or predict under torch.backends.cudnn.flags(enabled=False)."
            ) from error
        if "donated buffer" not in str(error):
            raise
        with ExitStack() as undo:
            _reclaim_buffers(output, undo)
            return grad(**options)


def probe(output: Tensor) -> Tensor:
    """Uneven numbers shaped as `output`, to compare two Jacobians by. They draw on no generator."""
    ramp = torch.arange(1, output.numel() + 1, device=output.device, dtype=torch.float32)
    return (ramp * 2.4).sin().to(output.dtype).view(output.shape)


def tolerance(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps ** 0.6


def agree(a: Tensor, b: Tensor, dtype: torch.dtype) -> bool:
    """Whether the finite entries of `a` are those of `b`, to what `dtype` can hold."""
    known = a.isfinite()
    a, b = a.where(known, 0), b.where(known, 0)
    return bool((a - b).norm() <= tolerance(dtype) * a.norm())
