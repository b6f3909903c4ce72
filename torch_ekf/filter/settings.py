"""The settings that hold for all parameter groups, and the combinations that are refused."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from .. import _checks
from .costs import COSTS, SQUARED

DECOUPLINGS = ("global", "group", "layer", "node", "weight")
# These decide what a checkpoint holds, so loading one needs them equal.
STRUCTURAL = ("decoupling", "rank", "form", "cost")
# These are restored from a checkpoint, as torch restores `lr`.
RESTORED = ("forgetting", "weight_limit", "weight_decay", "noise_bound", "shuffle", "open_prior")


@dataclass
class Settings:
    decoupling: str | int = "global"
    rank: int | None = None
    form: str = "covariance"
    cost: str = "squared"
    forgetting: float = 1.0
    weight_limit: float | None = None
    noise_bound: float | None = None
    shuffle: bool = False
    dtype: torch.dtype | None = None
    backend: str = "auto"
    compile: bool = False
    max_memory: float | None = None
    distributed: bool | None = None
    shard: bool = False
    halving: bool = False  # FuzzyEKF's recursion
    watch_units: bool = field(default=False, repr=False)
    weight_decay: float = 0.0
    shared: bool = False  # whether the ranks of a process group pool their rows
    target_variance: float | torch.Tensor = 1.0  # of each output, as `Standardized` knows it
    recurrent: bool = False
    open_prior: bool = False  # whether the first errors may widen p0

    def __post_init__(self) -> None:
        self.weight_decay = _checks.number("weight_decay", self.weight_decay, zero=True)
        self.cost = "squared" if self.cost == "mse" else self.cost
        _checks.choice("cost", self.cost, COSTS)
        _checks.choice("form", self.form, ("covariance", "square_root", "sequential"))
        _checks.choice("backend", self.backend, ("auto", "torch", "numba"))
        _checks.choice("dtype", self.dtype, (torch.float64, torch.float32, None))
        for name in ("shuffle", "compile", "shard", "open_prior"):
            _checks.choice(name, getattr(self, name), (True, False))
        _checks.choice("distributed", self.distributed, (True, False, None))
        if isinstance(self.decoupling, str):
            _checks.choice("decoupling (unless a block size)", self.decoupling, DECOUPLINGS)
        else:
            self.decoupling = _checks.integer("decoupling, as a block size,", self.decoupling)
        self.forgetting = _checks.number("forgetting", self.forgetting, most=1)
        self._optional("rank", _checks.integer)
        self._optional("weight_limit", _checks.number)
        self._optional("noise_bound", _checks.number, zero=True, most=1e150)  # it is squared
        if self.max_memory != float("inf"):
            self._optional("max_memory", _checks.number)
        self.watch_units &= self.cost in SQUARED
        self._refuse_combinations()

    def _optional(self, name: str, check: Callable[..., float], **options: float) -> None:
        if getattr(self, name) is not None:
            setattr(self, name, check(name, getattr(self, name), **options))

    def _refuse_combinations(self) -> None:
        plain, whole = self.form == "covariance", self.decoupling == "global"
        refusals = {
            "A low-rank P has no blocks and one form. Leave out rank, or decoupling and form.": (
                self.rank is not None and not (plain and whole)
            ),
            'shuffle orders the rows of form="sequential". Use that form, or leave shuffle out.': (
                self.shuffle and self.form != "sequential"
            ),
            "noise_bound is in the units of the targets, so it needs a squared cost.": (
                self.noise_bound is not None and self.cost not in SQUARED
            ),
            'shard=True splits the blocks of P. Choose a decoupling, and form="covariance".': (
                self.shard and (whole or not plain)
            ),
            "shard=True needs the other ranks. Leave out distributed=False.": (
                self.shard and self.distributed is False
            ),
            'compile=True is for the tensor engine. Leave it out, or leave out backend="numba".': (
                self.compile and self.backend == "numba"
            ),
            "FuzzyEKF's recursion is defined for a dense P in the covariance form. For another "
            "form, give q=FuzzyQ(...) to GEKF or DEKF.": self.halving and not plain,
        }
        for message, refused in refusals.items():
            if refused:
                raise ValueError(message)

    @property
    def gate(self) -> float:
        """The squared error below which a row is left out."""
        return 0.0 if self.noise_bound is None else 3 * self.noise_bound**2
