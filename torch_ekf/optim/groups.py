"""What a parameter group may set, and what all groups must share."""

from typing import Any

from torch import Tensor

from .. import _checks

_SHARED = ("r", "forgetting", "form", "cost", "weight_limit", "noise_bound", "decoupling")


def _not_by_group(name: str) -> ValueError:
    return ValueError(
        f"{name} cannot differ by parameter group: only p0 and q can. Give it to the optimizer "
        "itself."
    )


def common_decay(groups: list[dict[str, Any]]) -> float:
    if any(group["weight_decay"] != groups[0]["weight_decay"] for group in groups):
        raise _not_by_group("weight_decay")
    return _checks.number("weight_decay", groups[0]["weight_decay"], zero=True)


def check_group(group: dict[str, Any], weight_limit: float | None) -> None:
    lr = _checks.number("lr", group["lr"], zero=True)
    group["lr"] = group["lr"] if isinstance(group["lr"], Tensor) else lr
    for name in _SHARED:
        if name in group:
            raise _not_by_group(name)
    if weight_limit is not None:
        sizes = [
            p.detach().abs().max()
            for p in group["params"]
            if p.requires_grad and p.numel() and not p.is_meta
        ]
        if any(size >= weight_limit for size in sizes):
            raise ValueError(
                f"A weight of size {float(max(sizes)):.3g} is already outside weight_limit="
                f"{weight_limit:g}. Raise the limit, or start from smaller weights."
            )
