"""The networks and data of the race."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

import torch_ekf as ekf
from benchmarks import datasets
from torch_ekf.nn import StateSpace

HOLD_OUT = 0.2


@dataclass(frozen=True)
class Task:
    """What a runner sees: standardised float64 training data, (time or rows, features)."""

    name: str
    inputs: Tensor
    targets: Tensor
    recurrent: bool


@dataclass(frozen=True)
class Course:
    """A network, its data, and the CPU seconds that each runner gets to train it."""

    title: str
    data: str
    network: Callable[[], nn.Module]
    budget: float
    unit: str
    good_enough: float  # a finishing line that several runners can cross

    @property
    def recurrent(self) -> bool:
        return self.data != "kin8nm"


class Headed(nn.Module):
    """One of torch's recurrent layers under a linear head, as a user would write it."""

    def __init__(self, layer: type[nn.GRU] | type[nn.LSTM], width: int = 8) -> None:
        super().__init__()
        self.layer, self.head = layer(1, width, batch_first=True), nn.Linear(width, 1)

    def forward(self, x: Tensor, state: object = None) -> tuple[Tensor, object]:
        hidden, state = self.layer(x, state)
        return self.head(hidden), state


def _mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(8, 50), nn.Tanh(), nn.Linear(50, 1))


def _state_space(plant: str, data: str, states: int, hidden: int, good: float) -> Course:
    title = f"{plant}, StateSpace(1, {states}, 1, {hidden})"
    return Course(title, data, partial(StateSpace, 1, states, 1, hidden), 20.0, "mV", good)


COURSES = {
    "gru": Course("Silverbox, GRU(8)", "silverbox", partial(Headed, nn.GRU), 60.0, "mV", 0.3),
    "lstm": Course("Silverbox, LSTM(8)", "silverbox", partial(Headed, nn.LSTM), 60.0, "mV", 0.3),
    "kin8nm": Course("kin8nm, 8-50-1", "kin8nm", _mlp, 5.0, "", 0.072),
    "silverbox": _state_space("Silverbox", "silverbox", 2, 10, 0.28),
    "silverbox_recipe": _state_space("Silverbox", "silverbox", 2, 20, 0.28),
    "wiener_hammerstein": _state_space("Wiener-Hammerstein", "wiener_hammerstein", 6, 12, 0.42),
    "wiener_hammerstein_recipe": _state_space(
        "Wiener-Hammerstein", "wiener_hammerstein", 10, 10, 0.42
    ),
    "cascaded_tanks_recipe": replace(
        _state_space("Cascaded Tanks", "cascaded_tanks", 3, 8, 0.4), budget=5.0, unit="V"
    ),
}

Score = Callable[[nn.Module], float]


def load(name: str, data: datasets.Directory, hold_out: bool = False) -> tuple[Task, Score]:
    """Load a task and its scorer. With `hold_out`, the end of the training data is the test."""
    if not COURSES[name].recurrent:
        problem = datasets.uci(COURSES[name].data, 0, data)
        if hold_out:
            kept, held = _split(*problem.train)
            problem = replace(problem, train=datasets.Rows(*kept), test=datasets.Rows(*held))
        return Task(name, *problem.train, False), lambda model: problem.rmse(model(problem.test.x))

    plant = datasets.identification(COURSES[name].data, data)
    if hold_out:
        kept, held = _split(*plant.train)
        plant = replace(plant, train=datasets.Record(*kept), tests={"held": datasets.Record(*held)})
    u, y = next(iter(plant.tests.values()))

    def score(model: nn.Module) -> float:
        return plant.rmse(ekf.simulate(model, u, y[: datasets.INITIAL_WINDOW]))

    return Task(name, *plant.train, True), score


def initial_model(name: str, seed: int) -> nn.Module:
    """Draw the float64 network. This also seeds whatever the runner draws next."""
    torch.manual_seed(seed)
    return COURSES[name].network().double()


def _split(x: Tensor, y: Tensor) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    cut = round(len(x) * (1 - HOLD_OUT))
    return (x[:cut], y[:cut]), (x[cut:], y[cut:])
