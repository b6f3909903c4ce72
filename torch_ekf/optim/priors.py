"""`p0` in all its forms. A group ends with a number, or a tensor for each of its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .. import _checks, _convert
from .._tensors import has_values

Prior: TypeAlias = float | str | Tensor | Sequence[Tensor | float] | Mapping[str, Tensor | float]

RELATIVE = 0.1  # p0="relative" is this times a weight's square, as if its size were 1


def is_by_weight(p0: object) -> bool:
    return isinstance(p0, (str, Mapping)) or getattr(p0, "ndim", isinstance(p0, Sequence)) > 0


def resolve(p0: Any, parameters: list[Tensor], names: list[str | None]) -> float | list[Tensor]:
    """A number, or each parameter's variances: float64 copies on the CPU."""
    if not is_by_weight(p0):
        return _checks.number("p0", p0)
    if isinstance(p0, str):
        if p0 != "relative":
            raise TypeError(f'p0 must be a number, tensors or "relative", got {p0!r}.')
        return [_relative(p) for p in parameters]
    entries = _entries(p0, parameters, names)
    return [
        _variances(1.0 if entry is None and not p.requires_grad else entry, p, name or place)
        for place, (entry, p, name) in enumerate(zip(entries, parameters, names, strict=True))
    ]


def _relative(p: Tensor) -> Tensor:
    if not has_values(p):
        raise ValueError('p0="relative" reads the weights. Give the model its values first.')
    squares = p.detach().cpu().double().square()
    return RELATIVE * squares.where(squares > 0, 1)  # zero has no size, and must be free to move


def _entries(p0: Any, parameters: list[Tensor], names: list[str | None]) -> list[Any]:
    """One for each parameter; None where it was left out."""
    if isinstance(p0, Mapping):
        if unknown := [name for name in p0 if name not in names]:
            raise ValueError(
                f"p0 names {unknown[0]!r}, which is none of the parameters {names}. For them to "
                "have names, make the optimizer from the module or from named_parameters()."
            )
        return [p0.get(name) for name in names]
    trained = [p for p in parameters if p.requires_grad]
    sizes = [p.numel() for p in trained]
    if not isinstance(p0, Sequence) or (len(trained) == 1 < len(p0) != len(parameters)):
        whole = _convert.tensor(p0, "p0", None)
        p0 = [whole]
        if whole.shape == (sum(sizes),):
            p0 = [part.view(p.shape) for part, p in zip(whole.split(sizes), trained, strict=True)]
    if len(p0) == len(parameters):
        return list(p0)
    if len(p0) != len(trained):
        raise ValueError(
            f"p0 has {len(p0)} entries for {len(trained)} trainable parameters. Give one for each, "
            f"or one vector for all {sum(sizes)} weights."
        )
    given = iter(p0)
    return [next(given) if p.requires_grad else None for p in parameters]


def _variances(entry: Any, p: Tensor, name: str | int) -> Tensor:
    if entry is None:
        raise ValueError(f"p0 has no entry for the parameter {name!r}. Give one for each.")
    values = _convert.tensor(entry, "p0", torch.device("cpu")).double()
    try:
        values = values.expand(p.shape).clone()
    except RuntimeError:
        raise ValueError(
            f"The p0 of the parameter {name!r} is shaped {tuple(values.shape)}, which does not "
            f"fit {tuple(p.shape)}."
        ) from None
    if not (values.isfinite() & (values > 0)).all():
        raise ValueError(
            f"The p0 of the parameter {name!r} must be above 0 and finite. To hold a parameter "
            "still, freeze it."
        )
    return values


def share_out(p0: Prior, groups: list[dict[str, Any]], names: Mapping[int, str]) -> None:
    """Give each of the `groups` its part of a `p0` that covers them all. `names` is by id."""
    parameters = [p for group in groups for p in group["params"]]
    known = {
        id(p): name
        for group in groups
        for p, name in zip(group["params"], group.get("param_names", ()), strict=False)
    }
    resolved = resolve(p0, parameters, [names.get(id(p), known.get(id(p))) for p in parameters])
    for group in groups:
        if isinstance(resolved, list):
            group["p0"] = resolved[: len(group["params"])]
            resolved = resolved[len(group["params"]) :]
        else:
            group["p0"] = resolved


def largest(p0: float | list[Tensor]) -> float:
    return max(float(part.max()) for part in p0 if part.numel()) if isinstance(p0, list) else p0
