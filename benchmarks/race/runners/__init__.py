"""The entrants. Each is a module here with `run(task, model, recorder, **settings)`.

`run` trains `model` in place, and calls `recorder.tick(samples)` after each update. It returns when
that gives False, or sooner if it has finished. Its settings, if any, come from `settings.CHOSEN`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple


class Runner(NamedTuple):
    label: str
    module: str
    peer: bool = True
    # An untimed first update, on a spare network, loads what the library loads on first use.
    warms_up: bool = True

    def load(self) -> Callable[..., None]:
        """Import on demand, so that only the packages of the chosen runners are needed."""
        return import_module(f"{__name__}.{self.module}").run


RUNNERS = {
    "adam": Runner("Adam", "adam"),
    "lbfgs": Runner("torch.optim.LBFGS", "lbfgs"),
    "lm": Runner("torch-levenberg-marquardt", "levenberg_marquardt"),
    "jax-sysid": Runner("jax-sysid", "sysid", warms_up=False),
    "ekf": Runner("torch-ekf", "kalman", peer=False),
}
