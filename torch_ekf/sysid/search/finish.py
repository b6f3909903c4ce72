"""A model's last fit, by `Descent`: how many samples and iterations an amount of work buys.

The work is counted by formulas and never by the clock, so that a seed repeats.
"""

from dataclasses import replace

import numpy as np

from .descent import Descent, Manner
from .model import Model, stabilised, tuned
from .records import Record, sample, total

_ROWS = 30  # the fewest for each weight that make the curvature


def _prices(model: Model) -> tuple[float, float]:
    """Microseconds for a sample, and for a row of the curvature."""
    rows, width = len(model.output) + 1, model.size + model.states + 16
    reads = rows * model.states if len(model.hidden) else model.free[:, : model.states].sum()
    each = 0.7 + (reads + 3 * rows) * width / 22_000 + model.output.size / 700
    return each, width * (width + 50) / 42_000


def _kept_rows(model: Model, samples: float) -> float:
    """Fewer make the steps poorer, so as many are kept as cost what the samples do."""
    each, row = _prices(model)
    return min(samples * model.outputs, max(_ROWS * model.size, samples * each / row))


def _microseconds(model: Model, samples: float) -> float:
    """The work of one iteration."""
    each, row = _prices(model)
    return 1500 + samples * each + (_kept_rows(model, samples) + model.size) * row


def _affordable(model: Model, seconds: float) -> float:
    """The samples for which one iteration takes that long."""
    samples = np.geomspace(100, 1e7, 60)
    return float(np.interp(1e6 * seconds, [_microseconds(model, n) for n in samples], samples))


def is_affordable(model: Model, seconds: float) -> bool:
    """Whether that work can bring the model near its best, so that a larger one might pay."""
    return _affordable(model, seconds / 8) > 50 * model.size


def finished(
    model: Model,
    records: list[Record],
    seconds: float,
    iterations: int,
    manner: Manner,
) -> Model:
    """Spend about `seconds` of work, on as many samples as leave time for `iterations`.

    Up to three times as many are taken where the records are short.
    """
    ample = 160 * model.size / model.outputs**0.5
    if 3 * _microseconds(model, min(ample / 32, total(records))) > 2e6 * seconds + 1e5:
        return model  # too large to be helped by this little
    many, few = (_affordable(model, seconds / count) for count in (iterations, 5))
    wanted = max(many, min(ample, few), ample / 32, manner.least)
    records = sample(records, int(wanted), manner.least)
    count = 1e6 * seconds / (_microseconds(model, total(records)) + 400 * len(records))
    share = _kept_rows(model, total(records)) / (total(records) * model.outputs)
    with np.errstate(all="ignore"):
        found = Descent(model, records, manner, share).run(int(np.clip(count, 3, 3 * iterations)))
        if (stable := stabilised(found)) is found:
            return tuned(found, records)
        if len(model.hidden):
            return tuned(stable, records)
        free = model.free.copy()  # the rest is fitted again, around the poles that were moved
        free[: model.states, : model.states] = False
        found = Descent(replace(stable, free=free), records, manner, share).run(4)
        return tuned(replace(found, free=model.free), records)
