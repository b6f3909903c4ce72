"""Several processes as one filter. Rows are gathered, never averaged.

Every rank then takes the same step from the same rows, so the weights stay identical without
being sent. Screening comes after the gather, so no rank's data decides whether it takes part.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch import distributed as dist

from .rows import Rows, converted, matrix, stack


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def total(tensor: Tensor) -> Tensor:
    """The sum over the ranks."""
    if world_size() > 1:
        tensor = tensor.contiguous()
        dist.all_reduce(tensor)
    return tensor


def _gathered(tensor: Tensor) -> list[Tensor]:
    parts = [torch.empty_like(tensor) for _ in range(world_size())]
    dist.all_gather(parts, tensor)
    return parts


def largest(number: int, device: torch.device) -> int:
    return int(torch.cat(_gathered(torch.tensor([number], device=device))).max())


def differing(H: Tensor) -> list[Tensor] | None:
    """Each rank's rows, or None if all hold the same. Equal rows are not sent."""
    ramp = torch.arange(H.numel(), device=H.device, dtype=H.dtype).sin().view_as(H)
    digest = torch.stack([H.new_full((), len(H)), (H.nan_to_num(0, 0, 0) * ramp).sum()])
    digests = torch.stack(_gathered(digest)).tolist()
    if all(other == digests[0] for other in digests):
        return None
    lengths = [int(length) for length, _ in digests]
    padded = torch.cat([H, H.new_zeros(max(lengths) - len(H), H.shape[1])])
    return [part[:length] for part, length in zip(_gathered(padded), lengths, strict=True)]


def broadcast(values: Sequence[Tensor]) -> None:
    """Give every rank the values of rank 0."""
    for value in map(Tensor.detach, values):
        shared = value.contiguous()
        dist.broadcast(shared, 0)
        value.copy_(shared)


def gather(rows: Rows, reference: Tensor) -> Rows:
    """All the ranks' rows, in the order of the ranks. Their numbers may differ, or be zero."""
    error, jacobian, target, weight = converted(rows, reference)
    H = matrix(jacobian)
    shapes = torch.stack(_gathered(torch.tensor(error.shape, device=error.device))).tolist()
    weight = torch.ones_like(error) if weight is None else weight
    packed = error.new_zeros(max(1, *(a * b for a, b in shapes)), H.shape[1] + 3)
    packed[: len(H)] = torch.cat([torch.stack([error, target, weight]).flatten(1).T, H], 1)
    batches = []
    for (samples, outputs), part in zip(shapes, _gathered(packed), strict=True):
        own = part[: samples * outputs]
        error, target, weight = own[:, :3].T.reshape(3, samples, outputs)
        batches.append(Rows(error, own[:, 3:].contiguous(), target, weight))
    return stack(batches)
