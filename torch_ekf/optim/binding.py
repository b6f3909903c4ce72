"""Keeping up with a model that changes after the optimizer was made."""

from functools import cached_property

from torch import Tensor, nn

from .._tensors import has_values
from ..filter.covariance.blocks import Blocks
from ..filter.settings import Settings
from ..jacobian import network
from ..jacobian.cells import ModuleCell
from ..jacobian.compiled import Compiled
from ..jacobian.layout import Groups, Layout
from ..jacobian.static import ModuleCall


def follow_names(model: nn.Module, groups: Groups, names: dict[tuple[int, int], str]) -> None:
    """Put in the groups the parameters that now have their names, and note any new names.

    `load_state_dict(assign=True)` and swapping a layer both replace parameters. Without this
    the optimizer would go on training the old ones.
    """
    by_name = dict(model.named_parameters())
    by_id = {id(p): name for name, p in by_name.items()}
    for g, group in enumerate(groups):
        for i, p in enumerate(group["params"]):
            name = names.get((g, i))
            if id(p) in by_id:
                names[g, i] = by_id[id(p)]
            elif name in by_name:
                group["params"][i] = by_name[name]
            elif name is not None and p.requires_grad:
                raise RuntimeError(
                    f"The parameter {name!r} is no longer in the model. Make a new optimizer "
                    "after removing, tying or reparametrizing a layer."
                )


def _refuse_shared_memory(model: nn.Module, layout: Layout) -> None:
    """Two parameters on one storage are one weight to the model, but two to autograd."""
    first: dict[int, tuple[str, Tensor]] = {}
    for name, p in model.named_parameters():
        if has_values(p) and p.requires_grad and not p.is_sparse and p.numel():
            other_name, other = first.setdefault(p.data_ptr(), (name, p))
            if other is not p and (id(p) in layout.offsets or id(other) in layout.offsets):
                raise ValueError(
                    f"{other_name!r} and {name!r} are two parameters that share their memory, so "
                    "each has only a part of the derivative. Tie them by assigning one parameter "
                    "to both names; do so again after load_state_dict(assign=True)."
                )


class Sources:
    """The ways to differentiate one model under one layout, each made when first needed."""

    def __init__(
        self,
        model: nn.Module,
        stages: list[network.Stage] | None,
        layout: Layout,
        settings: Settings,
    ) -> None:
        _refuse_shared_memory(model, layout)
        self.model, self.layout, self.settings = model, layout, settings
        self.network = network.build(model, stages) if stages else None
        weights = [] if self.network is None else [layer.weight for layer in self.network.layers]
        self.compiled: Compiled | None = None
        if self.network is not None and weights[0].device != layout.device:
            self.network = None
        if self.network is not None and settings.backend != "torch":
            self.compiled = Compiled.of(self.network, layout)
        self.dtype = weights[0].dtype if weights else layout.parameters[0].dtype
        self.by_node = False
        self._cell: ModuleCell | None = None

    @cached_property
    def call(self) -> ModuleCall:
        return ModuleCall(self.model, self.layout, self.settings.compile)

    def plan_nodes(self, P: Blocks) -> None:
        """The factored form saves work only where there are several outputs."""
        if self.network and not self.network.recurrent and self.network.outputs > 1:
            self.by_node = not P.sequential

    def cell(self, sample: Tensor) -> Compiled | ModuleCell:
        if self.network is not None and self.network.recurrent and self.compiled:
            return self.compiled
        if self._cell is None:
            self._cell = ModuleCell(self.model, self.layout, sample, self.settings.compile)
        return self._cell
