"""Noticing a term that was added to the loss of `observe`, which the filter cannot see.

Its gradient alone says too little to honour it: a filter needs its curvature too. So on a few
steps, what `backward` brings to each parameter is compared with what the observed losses sent.
That is before any clipping, and the factor on each loss is known, so neither raises an alarm.
"""

from functools import partial

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ... import _checks
from ..._tensors import has_values
from ...jacobian import backward

_PERIOD = 256  # steps 1, 2, 4, ... are audited, and then one in this many
_MARGIN = 30  # over the rounding error

_MESSAGE = """The loss that was backpropagated has a term that observe() did not see, and the \
filter ignores it: it learns from observations, not from .grad. Observe the term's residual \
against zero instead, in the same step:

    loss = opt.observe(model(x), y)
    residual = model.weight.reshape(-1, 1)    # for strength * model.weight.square().sum()
    opt.observe(residual, torch.zeros_like(residual), weight=strength * y.numel())

To shrink all the weights, give the optimizer weight_decay."""


class AddedTerms:
    def __init__(self) -> None:
        self.begun, self.done = 0, False
        self._audit: _Audit | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_audit": None}

    def begin(self, clock: int | None, parameters: list[Tensor]) -> None:
        """Call before a step's first observation. Leave out a `clock` that a device holds."""
        clock, self.begun = self.begun if clock is None else clock, self.begun + 1
        abandoned, self._audit = self._audit, None
        if abandoned is not None:
            abandoned.close()
        due = self.begun == 1 or clock & (clock + 1) == 0 or clock % _PERIOD == _PERIOD - 1
        if due and not self.done and has_values(parameters[0]):
            # A hook on a parameter may clip its gradient on the way.
            watched = [p for p in parameters if not p._backward_hooks]
            self._audit = _Audit(watched) if watched else None

    def watch(self, loss: Tensor, prediction: Tensor) -> None:
        """Call with each loss that `observe` returns."""
        if self._audit is not None and loss.requires_grad:
            self._audit.add(loss, prediction)

    def judge(self) -> None:
        """Call before the step that takes the observations."""
        audit, self._audit = self._audit, None
        if audit is not None and audit.close():
            self.done = True
            _checks.warn(_MESSAGE)


class _Audit:
    """The observed losses of one step, and the gradients that were accumulated after them."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters = parameters
        self.gradients: list[list[Tensor]] = []  # by loss, then by parameter
        self.rounding: list[Tensor] = []  # by loss
        self.factors: dict[int, Tensor] = {}  # on each loss that was backpropagated
        self.on_the_way: list[dict[int, Tensor]] = [{} for _ in parameters]  # the same factors
        self.surplus = [torch.zeros_like(p, dtype=torch.float32).flatten() for p in parameters]
        # Unlike a tensor's hooks, those of its accumulator are not called by autograd.grad.
        with torch.enable_grad():
            self.nodes = [torch.autograd.graph.get_gradient_edge(p).node for p in parameters]
        self.hooks: list[RemovableHandle] = [
            node.register_prehook(partial(self._arrived, place))
            for place, node in enumerate(self.nodes)
        ]

    def add(self, loss: Tensor, prediction: Tensor) -> None:
        (seed,) = torch.autograd.grad(loss, prediction, retain_graph=True)
        plain, scaled, uncancelled = (
            self._gradient(prediction, seed * factor) for factor in (1, 0.7, backward.probe(seed))
        )
        eps = torch.finfo(prediction.dtype).eps
        self.rounding.append(
            (plain - scaled / 0.7).norm() + eps * (uncancelled.norm() + plain.norm())
        )
        self.gradients.append(list(plain.split([p.numel() for p in self.parameters])))
        self.hooks.append(loss.register_hook(partial(self._sent, len(self.gradients) - 1)))

    def _gradient(self, prediction: Tensor, seed: Tensor) -> Tensor:
        parts = backward.pull(prediction, self.parameters, seed)
        return backward.join(parts, self.parameters, 1, self.surplus[0])[0]

    def _sent(self, index: int, factor: Tensor) -> None:
        self.factors[index] = factor.detach().float()
        for expected in self.on_the_way:
            expected[index] = self.factors[index]

    def _arrived(self, place: int, gradients: tuple[Tensor | None, ...]) -> None:
        expected, self.on_the_way[place] = self.on_the_way[place], {}
        if gradients[0] is not None:
            own = sum(c * self.gradients[index][place] for index, c in expected.items())
            self.surplus[place] += gradients[0].detach().to_dense().flatten() - own

    def close(self) -> bool:
        """Remove the hooks, and say whether a gradient came from anything else."""
        for hook in self.hooks:
            hook.remove()
        if not self.gradients:
            return False
        surplus = torch.cat(self.surplus)
        observed = torch.stack([torch.cat(parts) for parts in self.gradients]).sum(0)
        rounding = _MARGIN * torch.stack(self.rounding).sum()
        factor = sum(c.abs() for c in self.factors.values())
        if len(surplus) > 1 or not self.factors:
            # The same loss computed once more, say by F.mse_loss, adds nothing new.
            share = (surplus @ observed / observed.square().sum()).nan_to_num(0, 0, 0)
            surplus, factor = surplus - share * observed, factor + share.abs()
        return bool(surplus.norm() > factor * rounding)
