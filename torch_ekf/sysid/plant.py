"""The model that `identify` returns."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from ..nn._sequences import starting_state
from ..nn.standardized import InOwnUnits
from . import storage, tables
from .linearization import Linearization, linearize
from .members import Factory, Network, Own, trimmed_mean
from .report import Report
from .search.records import Array, filled
from .signals import Signals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


WINDOW = 50  # the samples that set the state, where the user does not say
LEVELS = np.linspace(0, 1, 1001)  # at which the held-out errors' quantiles are kept
_FAR_INPUT, _FAR_OUTPUT = 0.5, 3.0  # in widths of the training range


class Plant(InOwnUnits):
    r"""An identified model, in the user's units. `identify` and `Plant.load` make one.

    $$y_t = \bar y + \sigma_y \operatorname{trimmed\ mean}_k\ g_k(x^k_t, \tilde u_{t-d}),
    \qquad x^k_{t+1} = f_k(x^k_t, \tilde u_{t-d})$$

    where $\tilde u$ is the standardised input, $d$ its dead time, and $k$ runs over the members.
    `forward(x, state=None)` maps `(batch, time, inputs)` to `(batch, time, outputs)` and the final
    state, `(batch, states)`: the members' states, then the delayed inputs. It is plain tensor code,
    so a plant can be trained on, put in a controller, or exported. It computes in float64, and
    answers in the dtype of `x`.

    Attributes:
        report: What was chosen, and how well it validated. `print(plant)` shows it.
        members: The models that are combined.
        delays: Each input's dead time, in samples, that is kept outside the members.
        inputs: The number of inputs; `outputs` and `states` likewise.

    Examples:
        >>> u, y = ekf.data.resonant_plant(600, noise=0.01)  # doctest: +SKIP
        >>> plant = ekf.identify(u[:400], y[:400], effort="quick")  # doctest: +SKIP
        >>> y_sim, low, high = plant.simulate(u[400:], y[400:450], band=0.95)  # doctest: +SKIP
    """

    quantiles: Tensor
    typical_error: Tensor

    def __init__(
        self,
        u: Signals,
        y: Signals,
        members: Sequence[Network | Own],
        delays: Sequence[int],
        report: Report,
        flat: bool,
    ) -> None:
        super().__init__()
        self.u, self.y, self.members = u, y, nn.ModuleList(members)
        self.delays, self.report, self.flat = tuple(delays), report, flat
        self._sizes = [member.states for member in members] + [*delays]
        self.inputs, self.outputs, self.states = len(u.names), len(y.names), sum(self._sizes)
        self.register_buffer("quantiles", y.mean.new_zeros(len(LEVELS), self.outputs))
        self.register_buffer("typical_error", y.mean.new_ones(self.outputs))

    @property
    def input_mean(self) -> Tensor:  # type: ignore[override]
        return self.u.mean

    @property
    def target_scale(self) -> Tensor:  # type: ignore[override]
        return torch.where(self.y.scale > 0, self.y.scale, 1.0)

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        dtype = self.y.mean.dtype
        parts = starting_state(x, state, self.inputs, self.states).to(dtype).split(self._sizes, 1)
        count = len(self.members)
        u, lines = self._delayed(self.u.standardise(x.to(dtype)), parts[count:])
        runs = [member(u, own) for member, own in zip(self.members, parts[:count], strict=True)]
        y = self.y.restore(trimmed_mean([y for y, _ in runs]))
        following = torch.cat([own for _, own in runs] + lines, 1)
        return y.to(x.dtype if x.is_floating_point() else dtype), following

    def _delayed(self, u: Tensor, lines: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The inputs as the members see them, and those that are still on their way."""
        length = u.shape[1]
        if not self.inputs:  # the members take a column of zeros
            return u.new_zeros(u.shape[0], length, 1), []
        if not any(self.delays):
            return u, []
        queues = [torch.cat([line, u[:, :, j]], 1) for j, line in enumerate(lines)]
        return torch.stack([q[:, :length] for q in queues], 2), [q[:, length:] for q in queues]

    def simulate(
        self,
        inputs: Any,
        first_targets: Any = None,
        *,
        band: float | None = None,
        steps: int | None = None,
    ) -> Any:
        """The free run of one record, from its inputs alone, in compiled code.

        It warns of inputs far outside the training range, and of a run that goes far beyond it.

        Args:
            inputs: `(time, inputs)`, a plain series, or a DataFrame, whose columns are found by
                name. Gaps are bridged by straight lines. `None` for a plant with no input.
            first_targets: The first few measured outputs, which set the state. Fifty is plenty for
                most plants. Without them, the run starts from a zero state, as `forward` does.
            band: The share of the measurements, such as 0.95, that a band should hold. Its width
                comes from the held-out errors, and grows where the members disagree.
            steps: The length of the run, first targets included, for a plant with no input.

        Returns:
            The outputs as an array, a tensor or a DataFrame, as `inputs` is: `(time, outputs)`, or
            a plain series if the training targets were one. With `band`, `(outputs, low, high)`.
        """
        band = None if band is None else _checks.number("band, as a share,", band, most=1)
        u = self._read_inputs(inputs, steps)
        first = np.empty((0, self.outputs))
        if first_targets is not None:
            first = self.y.read(first_targets, "first_targets")
        if len(first) > len(u):
            raise ValueError(
                f"first_targets has {len(first)} rows, but the run {len(u)}. They start at the "
                "same sample: give the first few targets."
            )
        runs = self._runs(u, first)
        middle = trimmed_mean(torch.from_numpy(runs).unbind()).numpy()
        results = [self.y.restored(middle)]
        self._warn_of_strays(u, first, results[0])
        if band is not None:
            quantiles = [np.interp(band, LEVELS, column) for column in self.quantiles.T.tolist()]
            width = np.array(quantiles) * self._spread(runs)
            results += [self.y.restored(middle - width), self.y.restored(middle + width)]
        given = first_targets if inputs is None else inputs
        shaped = [tables.like(result, given, self.y.names, self.flat) for result in results]
        return shaped[0] if band is None else tuple(shaped)

    def _read_inputs(self, inputs: Any, steps: int | None) -> Array:
        if inputs is None and not self.inputs and steps is not None:
            return np.empty((_checks.integer("steps", steps), 0))
        if inputs is None or steps is not None or (not self.inputs and np.size(inputs)):
            raise ValueError(
                f"This plant has the inputs {self.u.names}. Give them, and leave out steps."
                if self.inputs
                else "This plant has no input. Call simulate(None, first_targets, steps=...)."
            )
        u = self.u.read(inputs, "inputs")
        if not len(u) or np.isnan(u).all(0).any():
            raise ValueError("inputs is empty, or has a column with no numbers. Fill it.")
        return u

    def _runs(self, u: Array, first: Array) -> Array:
        """Each member's standardised run, shaped (members, time, outputs)."""

        x = torch.from_numpy(self.u.standardised(filled(u)))[None]
        seen = self._delayed(x, [x.new_zeros(1, delay) for delay in self.delays])[0][0].numpy()
        first, unknown = self.y.standardised(first), max(self.delays, default=0)
        if len(first) > unknown + 5:  # the first outputs answer inputs from before the record
            first[:unknown] = np.nan
        members = [member for member in self.members if isinstance(member, (Network, Own))]
        return np.stack([_free_run(member, seen, first) for member in members])

    def _spread(self, runs: Array) -> Array:
        return np.hypot(self.typical_error.double().cpu().numpy(), runs.std(0))

    def _calibrate(self, runs: Array, error: Array) -> None:
        """Set the band from the members' held-out runs and their joint error, all standardised."""
        self.typical_error.copy_(torch.from_numpy(np.sqrt(np.nanmean(error**2, 0)) + 1e-12))
        ratios = np.abs(error) / self._spread(runs)
        self.quantiles.copy_(torch.from_numpy(np.nanquantile(ratios, LEVELS, axis=0)))

    def _warn_of_strays(self, u: Array, first: Array, y: Array) -> None:
        if strays := self.u.strays(u, _FAR_INPUT):
            cause = f"The input {strays[0]}. Check its units; the model was not validated there."
        elif len(first) and (strays := self.y.strays(first, _FAR_OUTPUT)):
            cause = f"In first_targets, {strays[0]}. Check its units."
        elif not np.isfinite(y).all():
            cause = "The free run is not finite. Check the plant's weights and the first targets."
        elif strays := self.y.strays(y, _FAR_OUTPUT):
            cause = f"The simulated {strays[0]}. The run may have drifted or blown up."
        else:
            return
        warnings.warn(cause, RuntimeWarning, stacklevel=3)

    def plot(
        self, inputs: Any, targets: Any, path: str | Path | None = None, *, window: int = WINDOW
    ) -> "Figure":
        """Draw each output's free run and band, its residual, and that one's correlation with u.

        A correlation that leaves its grey band is a response that the model has missed.

        Args:
            inputs: One record, as for `simulate`.
            targets: Its measured outputs.
            path: Where to save the figure. Without it, the figure is pyplot's, ready to show.
            window: How many of the targets set the state; at most half of them do.
        """
        from .plots import diagnosis

        y = self.y.read(targets, "targets")
        u = self._read_inputs(inputs, len(y) if inputs is None else None)
        if len(u) != len(y):
            raise ValueError(
                f"inputs has {len(u)} rows and targets {len(y)}. Give as many of each."
            )
        window = min(_checks.integer("window", window, least=0), len(y) // 2)
        run = [part.reshape(y.shape) for part in self.simulate(u, y[:window], band=0.95)]
        return diagnosis(u, y, run, window, self.u.names, self.y.names, path)

    def linearize(self, inputs: Any = None, state: Any = None) -> Linearization:
        r"""The matrices of the plant's small movements about an operating point.

        $$\delta x_{t+1} = A\, \delta x_t + B\, \delta u_t, \qquad
        \delta y_t = C\, \delta x_t + D\, \delta u_t$$

        Inputs and outputs are in the user's units, and the time step is one sample. The state is
        that of `forward`, with every member's, so the result is not minimal.

        Args:
            inputs: One value for each input. The default is their training mean.
            state: `(states,)`. The default is the state at rest under those inputs; if there is
                none, as for an integrator under load, it warns.

        Returns:
            The NumPy arrays `(A, B, C, D)`, as `control.ss(*plant.linearize(), dt)` takes them.
        """
        u = self.u.mean
        if inputs is not None:
            if tables.is_labelled(inputs) and inputs.ndim == 1:  # a row of a DataFrame
                inputs = inputs.to_frame().T
            elif not tables.is_labelled(inputs):
                inputs = torch.as_tensor(inputs, dtype=torch.float64).reshape(1, -1)
            u = torch.from_numpy(self.u.read(inputs, "inputs")).to(u).flatten()
        x = (
            None
            if state is None
            else torch.as_tensor(state, dtype=u.dtype, device=u.device).flatten()
        )
        for name, value, size in ("inputs", u, self.inputs), ("state", x, self.states):
            if value is not None and (len(value) != size or not value.isfinite().all()):
                raise ValueError(f"{name} must be {size} finite numbers, got {value.tolist()}.")
        return linearize(self, u, x, self.states)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plant as tensors and plain values. Every later version will load the file."""
        members = [member for member in self.members if isinstance(member, (Network, Own))]
        contents = {
            "inputs": {"names": self.u.names, "labelled": self.u.labelled},
            "outputs": {"names": self.y.names, "labelled": self.y.labelled},
            "members": [member.design() for member in members],
            "delays": [*self.delays],
            "flat": self.flat,
            "report": dataclasses.asdict(self.report),
            "state_dict": {name: value.cpu() for name, value in self.state_dict().items()},
        }
        storage.write(path, contents)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, models: Sequence[Factory] | Factory | None = None
    ) -> "Plant":
        """Read a saved plant, with `weights_only=True`: the file can run no code.

        Args:
            path: The file.
            models: As given to `identify`. They are needed if one of them was chosen.
        """
        saved = storage.read(path)
        u, y = Signals(**saved["inputs"]), Signals(**saved["outputs"])
        members = [storage.member(design, models, u, y) for design in saved["members"]]
        plant = cls(u, y, members, saved["delays"], Report(**saved["report"]), saved["flat"])
        try:
            plant.load_state_dict(saved["state_dict"])
        except RuntimeError as error:
            raise ValueError(
                f"The weights in {path} do not fit. Give the same `models` as to identify. {error}"
            ) from None
        return plant

    def __repr__(self) -> str:
        return str(self.report)


def _free_run(member: Network | Own, u: Array, first: Array) -> Array:
    """Under the member's present weights. That of a `Network` runs in compiled code."""
    if isinstance(member, Own):
        return member.simulate(u, first)
    from .search.model import Model, Prior  # it loads numba

    values = {name: t.double().cpu().numpy() for name, t in member.state_dict().items()}
    hidden = values.get("hidden", np.zeros((0, member.states + member.inputs + 1)))
    start = (values[name] for name in ("start_mean", "start_root", "noise", "carry"))
    prior = Prior(*start)._replace(memory=member.memory)
    free = np.ones(member.output.shape, bool)
    model = Model(hidden, values["output"], member.unit, values["reach"], free, prior)
    return model.simulate(u, first)
