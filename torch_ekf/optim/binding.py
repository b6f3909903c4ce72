"""Keeping up with a model that changes after the optimizer was made."""

import torch
from torch import Tensor, nn

from .._tensors import PLAIN, has_values
from ..jacobian.layout import Groups, Layout
from ..jacobian.sentry import Sentry


class Binding:
    """Ties the parameters in an optimizer's groups to their names in its model."""

    def __init__(self, model: nn.Module | None) -> None:
        self.model = model
        self.names: dict[tuple[int, int], str] = {}  # by group and position
        self._members: list[list[int]] = []
        self._held: list[Tensor] = []  # so that no id is reused
        self._signatures: list[tuple[object, ...]] = []
        self._sentry: Sentry | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(Binding(self.model)), "names": self.names}

    def remember(self, groups: Groups) -> None:
        self._held = [p for group in groups for p in group["params"]]
        self._members, self._signatures = _members(groups), _signatures(self._held)

    def has_members(self, groups: Groups) -> bool:
        return _members(groups) == self._members

    def is_current(self, groups: Groups) -> bool:
        """Whether the layout that was made at the last `remember` still holds."""
        if self.model is not None and not (self._sentry and self._sentry.is_quiet()):
            self.follow_names(groups)
            scripted = any(isinstance(m, torch.jit.ScriptModule) for m in self.model.modules())
            self._sentry = None if scripted else Sentry(self.model)
        return self.has_members(groups) and _signatures(self._held) == self._signatures

    def follow_names(self, groups: Groups) -> None:
        """Put in the groups the parameters that now have their names, and note any new names.

        `load_state_dict(assign=True)` and swapping a layer both replace parameters. Without this
        the optimizer would go on training the old ones.
        """
        by_name = {} if self.model is None else dict(self.model.named_parameters())
        by_id = {id(p): name for name, p in by_name.items()}
        for g, group in enumerate(groups):
            for i, p in enumerate(group["params"]):
                name = self.names.get((g, i))
                if id(p) in by_id:
                    self.names[g, i] = by_id[id(p)]
                elif name in by_name:
                    group["params"][i] = by_name[name]
                elif name is not None and p.requires_grad:
                    raise RuntimeError(
                        f"The parameter {name!r} is no longer in the model. Make a new optimizer "
                        "after removing, tying or reparametrizing a layer."
                    )

    def by_id(self, groups: Groups) -> dict[int, str]:
        """The names that are known, from the model or from the groups."""
        names = {}
        for g, group in enumerate(groups):
            given = group.get("param_names") or [None] * len(group["params"])
            for i, (p, name) in enumerate(zip(group["params"], given, strict=True)):
                if known := self.names.get((g, i), name):
                    names[id(p)] = known
        return names

    def refuse_shared_memory(self, layout: Layout) -> None:
        """Two parameters on one storage are one weight to the model, but two to autograd."""
        first: dict[int, tuple[str, Tensor]] = {}
        for name, p in () if self.model is None else self.model.named_parameters():
            if has_values(p) and p.requires_grad and not p.is_sparse and p.numel():
                other_name, other = first.setdefault(p.data_ptr(), (name, p))
                if other is not p and (id(p) in layout.offsets or id(other) in layout.offsets):
                    raise ValueError(
                        f"{other_name!r} and {name!r} are two parameters that share their memory, "
                        "so each has only a part of the derivative. Tie them by assigning one "
                        "parameter to both names; do so again after load_state_dict(assign=True)."
                    )


def _members(groups: Groups) -> list[list[int]]:
    return [[*map(id, group["params"])] for group in groups]


def _signatures(parameters: list[Tensor]) -> list[tuple[object, ...]]:
    """They change whenever a view of a parameter's storage, or its columns of H, go stale."""
    return [
        (
            p.data_ptr() if type(p) in PLAIN else p.device,
            p.dtype,
            p.shape,
            p.is_contiguous(),
            p.requires_grad,
        )
        for p in parameters
    ]
