"""The modules inside a `Plant`. They work in standardised units, with a flat state."""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from ..jacobian.cells import StateShape
from .simulation import simulate

if TYPE_CHECKING:
    from .search.model import Model
    from .search.records import Array

Factory = Callable[..., nn.Module]

UNITS = ("tanh", "ramp", "cubic")
STATE_LIMIT = 1e9  # a member that blows up stays finite, so that the others can outvote it


class Network(nn.Module):
    r"""A linear state-space model beside one layer of units, of which it may have none.

    $$z = [x_t, u_t, 1], \qquad [x_{t+1}, y_t] = M [z, \phi(W z)]$$

    $\phi(s)$ is $\tanh s$, the ramp $\sqrt{1 + s^2}$, or $s^3$ with $s$ held within `reach`.
    """

    reach: Tensor
    start_mean: Tensor
    start_root: Tensor
    noise: Tensor
    carry: Tensor

    def __init__(
        self, inputs: int, states: int, outputs: int, units: int, unit: str, memory: int
    ) -> None:
        super().__init__()
        self.inputs, self.states, self.outputs = inputs, states, outputs
        self.units, self.unit, self.memory = units, unit, memory

        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64)

        direct = states + inputs + 1
        self.hidden = nn.Parameter(zeros(units, direct)) if units else None
        self.output = nn.Parameter(zeros(states + outputs, direct + units))
        self.register_buffer("reach", zeros(units))
        self.register_buffer("start_mean", zeros(states))
        self.register_buffer("start_root", zeros(states, states))
        self.register_buffer("noise", zeros(outputs))
        self.register_buffer("carry", zeros(outputs))

    @classmethod
    def of(cls, model: "Model") -> "Network":
        prior, inputs = model.prior, model.direct - model.states - 1
        network = cls(
            inputs, model.states, model.outputs, len(model.hidden), model.unit, prior.memory
        )
        values = {"output": model.output, "reach": model.reach, "noise": prior.noise}
        values |= {"start_mean": prior.mean, "start_root": prior.root, "carry": prior.carry}
        values |= {"hidden": model.hidden} if network.units else {}
        network.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
        return network

    def design(self) -> dict[str, int | str]:
        """The arguments that make another like it."""
        return {name: getattr(self, name) for name in inspect.signature(Network).parameters}

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs = []
        for u in x.unbind(1):
            z = torch.cat([state, u, torch.ones_like(u[:, :1])], 1)
            if self.hidden is not None:
                z = torch.cat([z, self._activation(nn.functional.linear(z, self.hidden))], 1)
            state, y = nn.functional.linear(z, self.output).split([self.states, self.outputs], 1)
            state = state.clamp(-STATE_LIMIT, STATE_LIMIT)
            outputs.append(y)
        return torch.stack(outputs, 1), state

    def _activation(self, drive: Tensor) -> Tensor:
        if self.unit == "tanh":
            return drive.tanh()
        if self.unit == "ramp":
            return (1 + drive * drive).sqrt()
        held = torch.minimum(torch.maximum(drive, -self.reach), self.reach)
        return held * held * held

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.design().items())


class Own(nn.Module):
    """A module of the user's, made by the factory at `place` in `models`."""

    def __init__(self, factories: Sequence[Factory], place: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.place, self.module = place, _made(factories[place], place, inputs, outputs)
        self.shape = StateShape(self.module, next(self.module.parameters()).new_zeros(inputs))
        if self.shape.output_shape != (outputs,):
            raise ValueError(
                f"models[{place}] gives outputs shaped {self.shape.output_shape} at each time "
                f"step, but the data has {outputs}. Make it with the sizes that it is called with."
            )
        with torch.no_grad():
            step = next(self.module.parameters()).new_zeros(1, 1, inputs)
            self.states = self.shape.flatten(self.module(step)[1]).shape[1]

    def design(self) -> dict[str, int | str]:
        return {"place": self.place}

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        dtype = next(self.module.parameters()).dtype
        y, following = self.module(x.to(dtype), self.shape.unflatten(state))
        return y.to(x.dtype), self.shape.flatten(following).to(x.dtype)

    def simulate(self, u: "Array", first: "Array") -> "Array":
        if not np.isfinite(first).any():
            with torch.no_grad():
                x = torch.from_numpy(u)[None].to(next(self.module.parameters()).device)
                return self(x, x.new_zeros(1, self.states))[0][0].cpu().numpy()
        return simulate(self.module, u, first).double().cpu().numpy()


def listed(models: Sequence[Factory] | Factory | None) -> list[Factory]:
    return [] if models is None else [*models] if isinstance(models, Sequence) else [models]


def _made(factory: Factory, place: int, inputs: int, outputs: int) -> nn.Module:
    if isinstance(factory, nn.Module) or not callable(factory):
        raise TypeError(
            f"models[{place}] must make a new module each time that it is called, as in "
            f"`lambda inputs, outputs: MyModel(inputs, outputs)`; got {type(factory).__name__}."
        )
    try:
        inspect.signature(factory).bind()
        sizes: tuple[int, ...] = ()
    except TypeError:
        sizes = inputs, outputs
    module = factory(*sizes)
    if not isinstance(module, nn.Module) or not list(module.parameters()):
        raise TypeError(f"models[{place}] must return an nn.Module with weights, got {module!r}.")
    return module.eval()


def trimmed_mean(runs: Sequence[Tensor]) -> Tensor:
    """The mean without the highest and lowest quarter: of three runs, the median.

    It sorts by minimum and maximum, which every tracer and exporter knows.
    """
    kept = list(runs)
    for extreme in [torch.minimum, torch.maximum] * ((len(runs) + 1) // 4):
        other = torch.maximum if extreme is torch.minimum else torch.minimum
        dropped = kept.pop()
        for i, run in enumerate(kept):
            dropped, kept[i] = extreme(dropped, run), other(dropped, run)
    return sum(kept[1:], kept[0]) / len(kept)
