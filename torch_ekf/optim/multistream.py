"""The filter for recurrent models."""

from typing import Any

import torch
from torch import Tensor

from ..jacobian.traces import evaluating
from . import predict
from .base import KalmanOptimizer, Params
from .streams import Streams, StreamSettings


class MultistreamEKF(KalmanOptimizer):
    r"""Trains a recurrent model on several stretches of data at once (Puskorius & Feldkamp).

    Each time step is one filter step, whose rows are the outputs of all the streams. RTRL
    carries $D = \partial x / \partial w$ for each stream's state $x$, and after each step moves
    the state with the weights:

    $$x \mathrel{+}= D\, \Delta w$$

    For $s$ states, RTRL costs $s^2 n$ multiply-adds a stream, and BPTT about $3 n \cdot$ `depth`
    a row. The model is any module with `forward(x, state=None) -> (y, state)`, batch first.

    Args:
        params: As for `KalmanOptimizer`, whose keywords it takes too. `p0` defaults to 0.01.
        derivatives: `"rtrl"`, or `"bptt"`, which runs the last `depth` steps again under the
            present weights and suits a large state.
        depth: The length of BPTT's window. The default is 10.
        priming: Time steps after a reset that only settle the state. The default is a fifth of
            the trajectory, and at most 100.
        correct_state: `False` gives classical RTRL, without the correction above.
        estimate_state: Lets each stream find its state from the targets, with a small Kalman
            filter of its own. A plant that never forgets its state needs this. By default it is on
            where it can be (RTRL, a squared cost) during `fit` or after `set_horizon`.
        decoupling: As for `DEKF`.

    Examples:
        >>> net = ekf.nn.RMLP("1-4R-1")
        >>> opt = ekf.MultistreamEKF(net, priming=10)
        >>> u = torch.randn(8, 110, 1)
        >>> loss = opt.update(u, u.roll(1, 1))
        >>> opt.stats.steps
        100
    """

    _kind = "MultistreamEKF"
    _default_p0 = 0.01
    _recurrent = True

    def __init__(
        self,
        params: Params,
        *,
        derivatives: str = "rtrl",
        depth: int | None = None,
        priming: int | None = None,
        correct_state: bool = True,
        estimate_state: bool | None = None,
        decoupling: str | int = "global",
        **options: Any,
    ) -> None:
        super().__init__(params, decoupling=decoupling, **options)
        settings = StreamSettings(derivatives, depth, priming, correct_state, estimate_state)
        self._core.streams = Streams(settings.check(self._core.settings.cost))

    def update(self, inputs: Any, target: Any, *, weight: Any = None, reset: bool = True) -> Tensor:
        """Prime, then take one filter step for each time step.

        A stream that blows up is restarted. A NaN target skips its row; a NaN input is read as 0
        and skips its rows.

        Args:
            inputs: `(streams, time, features)`.
            target: `(streams, time, outputs)`, or `(streams, time)` class labels.
            weight: As for `observe`.
            reset: `False` goes on from where the last call ended, for live data.

        Returns:
            The mean loss over the filter steps, each taken before its step.
        """
        core = self._core
        if core.pending:
            raise RuntimeError("Observations are waiting. Call step() before update().")
        self._advise(inputs)
        return self._as_step(self._update_streams, inputs, target, weight, reset)

    def _update_streams(self, inputs: Any, target: Any, weight: Any, reset: bool) -> Tensor:
        core = self._core
        assert core.streams is not None
        noise = core.noise(self.param_groups)
        return core.engine.update_streams(core.streams, inputs, target, weight, reset, noise)

    def predict(self, inputs: Any, *, reset: bool = True) -> tuple[Tensor, Tensor]:
        """A free run and its variance, both `(streams, time, outputs)`. Nothing is changed.

        Args:
            inputs: `(streams, time, features)`.
            reset: `False` runs on from the carried state instead of the model's initial one.
        """
        with torch.inference_mode(False), torch.no_grad():
            core = self._synced()
            assert core.streams is not None
            with evaluating(core.engine.model, derivatives=True):
                noise = core.noise(self.param_groups)
                return predict.of_streams(core.engine, noise, core.streams, inputs, reset)
