"""A training record and a test record: their scaling, their gaps, and the score."""

import argparse
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..data import nonlinear_plant
from ..sysid.arguments import CommandError
from ..sysid.search.records import filled
from ..sysid.simulation import simulate

WINDOW = 50  # test samples that set the initial state, and are not scored
PLANT_NOISE = 0.01


class Record(NamedTuple):
    """`(time, columns)` in float64 and the user's units. A gap is NaN."""

    u: Tensor
    y: Tensor

    @property
    def known(self) -> Tensor:
        """The outputs that were measured, at times when every input was."""
        return self.y.isfinite() & self.u.isfinite().all(1, keepdim=True)


class Scaling(NamedTuple):
    """A network sees `(value - mean) / scale`."""

    mean: Tensor
    scale: Tensor

    @classmethod
    def of(cls, columns: Tensor, if_constant: float) -> "Scaling":
        values = columns.numpy()
        top = np.nanmax(values, 0)
        constant = top == np.nanmin(values, 0)  # rounding can leave a constant some deviation
        mean = np.where(constant, top, np.nanmean(values, 0))
        scale = np.where(constant, if_constant, np.nanstd(values, 0))
        return cls(torch.from_numpy(mean), torch.from_numpy(scale))

    def apply(self, values: Tensor) -> Tensor:
        return ((values - self.mean) / self.scale).to(torch.get_default_dtype())


@dataclass
class Problem:
    inputs: list[str]
    outputs: list[str]
    train: Record
    test: Record

    def __post_init__(self) -> None:
        # Nothing can be learned about a constant column. These scales make such an input 0
        # whatever it does later, and predict such an output as its constant.
        self.u_scaling = Scaling.of(self.train.u, if_constant=np.inf)
        self.y_scaling = Scaling.of(self.train.y, if_constant=0.0)
        self._check()

    def _check(self) -> None:
        if not self.y_scaling.scale.any():
            raise CommandError("Every output is constant in --train. Choose a column that varies.")
        usable, scored = self.train.known.sum(0), self.test.known[WINDOW:].sum(0)
        for name, to_learn, to_score in zip(self.outputs, usable, scored, strict=True):
            if to_learn < WINDOW:
                raise CommandError(
                    f"--train has {to_learn} rows with {name!r} and all the inputs. Give a record "
                    f"with at least {WINDOW}."
                )
            if not to_score:
                raise CommandError(
                    f"--test has no row with {name!r} and all the inputs after the first {WINDOW}, "
                    "which set the initial state. Give a longer record."
                )

    def notes(self) -> list[str]:
        """What was done about gaps and constant columns."""
        notes = []
        for name, scale in zip(self.inputs, self.u_scaling.scale, strict=True):
            if scale.isinf():
                notes.append(f"Input {name!r} is constant in training, so it is ignored.")
        for name, scale in zip(self.outputs, self.y_scaling.scale, strict=True):
            if scale == 0:
                notes.append(f"Output {name!r} is constant in training, and is predicted so.")
        for name, record in ("training", self.train), ("test", self.test):
            if gaps := int((~record.known).any(1).sum()):
                notes.append(f"The {name} record has gaps in {gaps:,} rows; they are left out.")
        if self.test.u.isnan().any():
            notes.append("The free run interpolates the missing inputs.")
        return notes

    def training_data(self) -> tuple[Tensor, Tensor, Tensor]:
        """Standardised inputs and targets, and weights that mask what is missing."""
        u, y = self.u_scaling.apply(self.train.u), self.y_scaling.apply(self.train.y)
        return u, y, (self.train.known & y.isfinite()).to(y.dtype)

    def simulate(self, net: nn.Module, from_rest: bool = False) -> Tensor:
        """The free run of the test record, in the user's units."""
        u, y = (
            self.u_scaling.apply(torch.from_numpy(filled(self.test.u.numpy()))),
            self.y_scaling.apply(self.test.y),
        )
        simulated = simulate(net, u, None if from_rest else y[:WINDOW])
        return self.y_scaling.mean + self.y_scaling.scale * simulated

    def rmse(self, simulated: Tensor) -> Tensor:
        """One for each output."""
        known = self.test.known[WINDOW:]
        squares = (simulated - self.test.y)[WINDOW:].square().where(known, 0)
        return (squares.sum(0) / known.sum(0)).sqrt()


def simulated_plant() -> Problem:
    train, test = (
        Record(*nonlinear_plant(steps, noise=PLANT_NOISE, dtype=torch.float64))
        for steps in (4000, 1000)
    )
    return Problem(["u"], ["y"], train, test)


def measured_plant(options: argparse.Namespace) -> Problem:
    from ..sysid.reader import RecordError, read_record  # it imports pandas

    try:
        train, test = (
            Record(*map(torch.from_numpy, read_record(path, options.inputs, options.outputs)))
            for path in (options.train, options.test)
        )
    except RecordError as error:
        raise CommandError(str(error)) from None
    return Problem(options.inputs, options.outputs, train, test)
