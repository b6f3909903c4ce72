"""The ways in which a candidate is made and improved. Each is a job for any worker."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from ...nn import RMLP, StateSpace
from ...optim import MultistreamEKF
from ...schedules.defaults import RecentErrorR
from ...training import fit
from ..members import UNITS, Factory, Own
from .descent import Manner
from .finish import finished, is_affordable
from .jobs import default_dtype
from .linear import grown, missed_resonance, with_mode
from .model import Model, calibrated, tuned
from .recipes import Recipe
from .records import HORIZON, Record, is_driven, sample, total

Trained = Model | Own
Stage = tuple[Trained, Manner]  # and how to go on with it

_SHORT = 20_000  # samples; on fewer, noise matters enough to try several manners of finish
_LEAST_STEPS, _MOST_SAMPLES = 300, 250_000
_LEAST_R = 1e-10


def started(
    recipe: Recipe, linear: Model, records: list[Record], seconds: float, seed: int
) -> list[Stage]:
    """The candidate as the filter leaves it, if it has a part, and after some short finishes."""
    plain = Manner(recipe.least)
    white = plain._replace(whitens=True)
    manners = [white] if recipe.view.integrates else [plain]
    if total(records) < _SHORT:
        manners = [*dict.fromkeys([white._replace(cautious=True), white, *manners])]
    if (model := _begun(recipe, linear, records, seconds, seed)) is None:
        return []
    stages = [
        stage for way in manners for stage in _first_finish(recipe, model, records, seconds, way)
    ]
    if recipe.kind in UNITS or recipe.view.integrates:
        return [*stages]
    return [(tuned(model, records), plain._replace(cautious=True)), *stages]


def restarted(
    recipe: Recipe, linear: Model, records: list[Record], seconds: float, seed: int, manner: Manner
) -> Model:
    """Another candidate of the recipe, finished in the manner that suited the first."""
    model = _begun(recipe, linear, records, seconds, seed) or linear
    stages = _first_finish(recipe, model, records, seconds, manner)
    return stages[0][0] if stages else model


def _first_finish(
    recipe: Recipe, model: Model, records: list[Record], seconds: float, manner: Manner
) -> list[tuple[Model, Manner]]:
    share, iterations = (0.7, 20) if recipe.kind in UNITS else (0.25, 8)
    is_alone = recipe.view.integrates or total(records) >= _SHORT
    return _finish(model, records, (1 + is_alone) * share * seconds, iterations, manner)


@default_dtype(torch.float64)
def _begun(
    recipe: Recipe, linear: Model, records: list[Record], seconds: float, seed: int
) -> Model | None:
    """Ready for the finish; None if the filter could do too little in that time."""
    draws = np.random.default_rng(seed)
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    if recipe.kind in UNITS:
        return _larger(
            linear, records, recipe.states - linear.states, recipe.units, recipe.kind, draws
        )
    seen = recipe.view.of(records)
    if recipe.kind == "RMLP":
        network = RMLP(f"{m}-{recipe.states}R-{p}")
        model = _from_rmlp(filtered(network, seen, seconds), m)
    else:
        net = StateSpace(m, recipe.states, p, recipe.units)
        if _LEAST_STEPS * _step_seconds(net, records) > 2 * seconds + 0.1:
            return None
        from_linear = recipe.kind == "linear start"
        if from_linear:
            extra = recipe.states - linear.states
            _write(net, grown(linear, records, extra, recipe.units, "tanh", draws))
        if recipe.kind == "affine":
            model = _affine(net, seen, seconds)
        else:
            model = _from_state_space(filtered(net, seen, seconds, 1e-3 if from_linear else None))
    return recipe.view.lifted(calibrated(model, sample(seen, 4000)), records)


def _larger(
    model: Model,
    records: list[Record],
    states: int,
    units: int,
    unit: str,
    draws: np.random.Generator,
) -> Model:
    """A model of several modes gets one more if its error shows one, and any other gets lags."""
    if states > 0 and model.is_modal and (pole := missed_resonance(model, records, draws)):
        model, states = with_mode(model, records, pole, draws), 0
    return grown(model, records, states, units, unit, draws)


def started_own(
    factories: Sequence[Factory], place: int, records: list[Record], seconds: float
) -> list[Stage]:
    own = Own(factories, place, records[0].u.shape[1], records[0].y.shape[1])
    filtered(own.module, records, seconds)
    return [(own.eval(), Manner())]


def improved(
    model: Trained, records: list[Record], seconds: float, seed: int, manner: Manner, grow: bool
) -> list[Stage]:
    """More of the finish, if it `grow`s with more units and a state; or more of the filter."""
    if isinstance(model, Own):
        model = copy.deepcopy(model)
        filtered(model.module, records, seconds, 1e-4)
        return [(model.eval(), manner)]
    if grow and is_affordable(model, seconds):
        model = _larger(model, records, 1, 2, model.unit, np.random.default_rng(seed))
    return [*_finish(model, records, seconds, 20, manner)]


def refitted(model: Trained, records: list[Record], seconds: float, manner: Manner) -> Trained:
    """A model that was judged on a fold, moved gently to fit all the data."""
    if isinstance(model, Own):
        return improved(model, records, seconds, 0, manner, False)[0][0]
    return finished(model, records, seconds, 5, manner)


def _finish(
    model: Model, records: list[Record], seconds: float, iterations: int, manner: Manner
) -> list[tuple[Model, Manner]]:
    """Empty if the work is too little for this model."""
    found = finished(model, records, seconds, iterations, manner)
    return [] if found is model else [(found, manner)]


def filtered(
    net: nn.Module,
    records: list[Record],
    seconds: float,
    p0: float | dict[str, torch.Tensor] | None = None,
) -> nn.Module:
    """Train for about that much work. The runs are short, so R must follow the errors quickly."""
    steps = int(
        np.clip(seconds / _step_seconds(net, records), _LEAST_STEPS, 1000 + 2 * total(records))
    )
    if is_driven(records) and total(records) > _MOST_SAMPLES:
        records = sample(records, _MOST_SAMPLES)
    longest = max(record.length for record in records)
    fit(
        MultistreamEKF(net, r=RecentErrorR(_LEAST_R), p0=p0),
        [torch.from_numpy(record.u) for record in records],
        [torch.from_numpy(record.y) for record in records],
        steps=steps,
        streams=_streams(records),
        trajectory=None if is_driven(records) else min(longest, 2 * HORIZON),
        progress=False,
    )
    return net


def _affine(net: StateSpace, records: list[Record], seconds: float) -> Model:
    """Trained with units that read the state alone, so that the input acts linearly at any size."""
    variances = {name: torch.full_like(p, 0.01) for name, p in net.named_parameters()}
    variances["hidden.weight"][:, net.states :] = 1e-16
    weight = net.hidden.weight.detach()
    weight[:, net.states :] = 0
    weight *= 4  # as steep as friction
    filtered(net, records, seconds, variances)
    weight[:, net.states :] = 0
    return _from_state_space(net)


def _streams(records: list[Record]) -> int:
    return min(max(48 // records[0].y.shape[1], 4), 16)


def _step_seconds(net: nn.Module, records: list[Record]) -> float:
    weights = sum(p.numel() for p in net.parameters())
    rows = _streams(records) * records[0].y.shape[1]
    return 1e-6 * (25 + weights / 8 + rows * weights**2 / 12_000)


def _with_bias(layer: nn.Module, place: int) -> np.ndarray:
    weight, bias = (layer.get_parameter(name).detach().numpy() for name in ("weight", "bias"))
    return np.insert(weight, place, bias, 1)


def _from_state_space(net: nn.Module) -> Model:
    hidden, output = net.get_submodule("hidden"), net.get_submodule("output")
    direct = hidden.get_parameter("weight").shape[1]
    assert isinstance(net, StateSpace)
    return Model.of(_with_bias(output, direct), net.states, _with_bias(hidden, direct))


@torch.no_grad()
def _write(net: StateSpace, model: Model) -> None:
    for layer, values in (net.hidden, model.hidden), (net.output, model.output):
        layer.weight.copy_(torch.from_numpy(np.delete(values, model.direct - 1, 1)))
        layer.bias.copy_(torch.from_numpy(values[:, model.direct - 1]))


def _from_rmlp(net: nn.Module, m: int) -> Model:
    """Its state is its units, and only the readout of `output` is trained."""
    first, last = net.get_submodule("layers").children()
    n = len(first.get_parameter("bias"))
    hidden = _with_bias(first, m + n)
    hidden = np.column_stack([hidden[:, m:-1], hidden[:, :m], hidden[:, -1]])
    readout = np.vstack([np.eye(n, n + 1, 1), _with_bias(last, 0)])
    model = Model.of(np.column_stack([np.zeros((len(readout), n + m)), readout]), n, hidden)
    return replace(model, free=model.free & (np.arange(len(readout)) >= n)[:, None])
