"""`jax-sysid`: Adam, then L-BFGS-B, on one compiled simulation of the record."""

from collections.abc import Callable, Sequence
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax_sysid.models import Model

from torch_ekf.nn import StateSpace

from ..recorder import Recorder
from ..tasks import Task

Weights = Sequence[jax.Array]

_COMPILE_EVENTS = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")


def equations(model: StateSpace) -> Model:
    """The module's equations and current weights, as a jax-sysid model."""
    states = model.states

    def rows(chosen: slice) -> Callable[[jax.Array, jax.Array, Weights], jax.Array]:
        def function(x: jax.Array, u: jax.Array, weights: Weights) -> jax.Array:
            hidden_weight, hidden_bias, output_weight, output_bias = weights
            z = jnp.concatenate([x, u])
            z = jnp.concatenate([z, jnp.tanh(hidden_weight @ z + hidden_bias)])
            return (output_weight @ z + output_bias)[chosen]

        return function

    twin = Model(
        states,
        model.outputs,
        model.inputs,
        state_fcn=rows(slice(states)),
        output_fcn=rows(slice(states, None)),
    )
    twin.init(params=[p.detach().numpy().copy() for p in model.parameters()])
    return twin


class _Watcher:
    """Passes jax-sysid's iterates to the recorder."""

    def __init__(self, model: StateSpace, recorder: Recorder, samples: int) -> None:
        self.model, self.recorder, self.samples = model, recorder, samples
        self.in_adam = True
        self.iterations = 0
        self._evaluations = 0

    def regulariser(self, weights: Weights, _initial_state: object) -> float:
        """A penalty of zero: the one public hook that sees every evaluation."""
        jax.debug.callback(self._evaluated, weights)
        return 0.0

    def lbfgs_callbacks(self, *_: object) -> tuple[Callable[[Weights], None], None]:
        """Stands in for the progress bar, which alone tells iterates from line-search trials."""
        self.in_adam = False
        return self._accepted, None

    def compiled(self, event: str, seconds: float, **_: Any) -> None:
        if event.endswith(_COMPILE_EVENTS):
            self.recorder.compile_seconds += seconds

    def _evaluated(self, weights: Weights) -> None:
        self._evaluations += 1
        if self.in_adam:
            self._record(weights)

    def _accepted(self, weights: Weights) -> None:
        self.iterations += 1
        if not self._record(weights):
            raise _OutOfTimeError

    def _record(self, weights: Weights) -> bool:
        # L-BFGS-B appends the initial state to the weights.
        for parameter, value in zip(self.model.parameters(), weights, strict=False):
            parameter.detach().copy_(torch.from_numpy(np.array(value)))
        evaluations, self._evaluations = self._evaluations, 0
        return self.recorder.tick(evaluations * self.samples)


class _OutOfTimeError(Exception):
    """Ends `fit`, which has no time limit of its own."""


def run(
    task: Task,
    model: StateSpace,
    recorder: Recorder,
    *,
    adam_epochs: int,
    memory: int,
    adam_eta: float = 1e-2,
    rho_th: float = 1e-10,
    samples: int | None = None,
) -> None:
    """`samples` trains on the start of the record only, for more iterations in the same time.

    The Adam epochs are one compiled call, so they finish even if the budget is shorter.
    """
    u, y = task.inputs[:samples].numpy(), task.targets[:samples].numpy()
    watcher = _Watcher(model, recorder, len(u))
    jax.clear_caches()  # So that compile time does not depend on what ran before.
    jax.monitoring.register_event_duration_secs_listener(watcher.compiled)
    try:
        twin = equations(model)
        twin.loss(rho_x0=rho_th, rho_th=rho_th, custom_regularization=watcher.regulariser)
        with patch("jax_sysid._model.lbfgs_callback", watcher.lbfgs_callbacks):
            # A failed line search ends a fit early: go on with an empty memory while that helps.
            before = -1
            while watcher.iterations > before and recorder.progress < 1:
                before = watcher.iterations
                twin.optimization(adam_eta, adam_epochs, 10**9, iprint=-1, memory=memory)
                twin.fit(y, u)
                adam_epochs = 0
    except _OutOfTimeError:
        pass
    finally:
        jax.monitoring.clear_event_listeners()
