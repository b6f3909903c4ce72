"""The networks and data of the race."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from benchmarks import datasets
from torch_ekf.nn import StateSpace

from .simulation import free_run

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
    """A network, and the CPU seconds that each runner gets to train it."""

    title: str
    network: Callable[[], nn.Module]
    recurrent: bool
    budget: float
    unit: str
    good_enough: float  # a second finishing line, which more of the runners cross


COURSES = {
    "silverbox": Course(
        "Silverbox, multisine", lambda: StateSpace(1, 2, 1, 10), True, 300.0, "mV", 0.28
    ),
    "wiener_hammerstein": Course(
        "Wiener-Hammerstein", lambda: StateSpace(1, 6, 1, 12), True, 300.0, "mV", 0.42
    ),
    "kin8nm": Course(
        "kin8nm, split 0",
        lambda: nn.Sequential(nn.Linear(8, 50), nn.Tanh(), nn.Linear(50, 1)),
        False,
        60.0,
        "",
        0.072,
    ),
}

Score = Callable[[nn.Module], float]


def load(name: str, data: datasets.Directory, hold_out: bool = False) -> tuple[Task, Score]:
    """Load a task and its scorer. With `hold_out`, the end of the training data is the test."""
    if not COURSES[name].recurrent:
        problem = datasets.uci(name, 0, data)
        if hold_out:
            kept, held = _split(*problem.train)
            problem = replace(problem, train=datasets.Rows(*kept), test=datasets.Rows(*held))
        return Task(name, *problem.train, False), lambda model: problem.rmse(model(problem.test.x))

    plant = datasets.identification(name, data)
    if hold_out:
        kept, held = _split(*plant.train)
        plant = replace(plant, train=datasets.Record(*kept), tests={"held": datasets.Record(*held)})
    u, y = next(iter(plant.tests.values()))

    def score(model: nn.Module) -> float:
        assert isinstance(model, StateSpace)
        return plant.rmse(free_run(model, u, y[: datasets.INITIAL_WINDOW]))

    return Task(name, *plant.train, True), score


def initial_model(name: str, seed: int) -> nn.Module:
    """Draw the float64 network. This also seeds whatever the runner draws next."""
    torch.manual_seed(seed)
    return COURSES[name].network().double()


def _split(x: Tensor, y: Tensor) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    cut = round(len(x) * (1 - HOLD_OUT))
    return (x[:cut], y[:cut]), (x[cut:], y[cut:])
