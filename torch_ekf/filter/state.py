"""All that a step changes, but for the weights and the schedules' memories.

Steps write these tensors in place. So a captured step can be replayed, and the CPU engine works
on the same memory.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._tensors import has_values, like, moved
from .covariance.base import Covariance
from .moments import ROWS, per_output

# The entries of the ledger.
(
    INDEX,  # steps that had a valid row
    CLOCK,  # steps tried
    SKIPPED,
    SKIPPED_ROWS,
    OVERFLOWED,  # steps that were dropped whole
    GATED,
    GATED_ROWS,
    REPAIRED,
    RESTARTED,
    START,  # the clock at the start of a planned run
    PLANNED,  # its steps, or 0
) = range(11)
COUNTS = {
    "gated": GATED,
    "skipped": SKIPPED,
    "repaired": REPAIRED,
    "gated_rows": GATED_ROWS,
    "skipped_rows": SKIPPED_ROWS,
}
LEVEL = ROWS  # the memory's row after the moments: the last R that the base schedule gave


@dataclass
class State:
    covariance: Covariance
    ledger: Tensor  # int64
    memory: Tensor | None = None  # (LEVEL + 1, outputs), from the first rows on
    planned: bool = False
    r_scale: float = 1.0

    @classmethod
    def start(cls, covariance: Covariance) -> "State":
        return cls(covariance, covariance.reference.new_zeros(PLANNED + 1, dtype=torch.int64))

    def memory_for(self, error: Tensor, first_r: float | Tensor) -> Tensor:
        """The memory, as wide as a (samples, outputs) table. `first_r` is R before any step."""
        memory = per_output(self.memory, LEVEL + 1, error)
        if self.memory is None:
            guess = like(first_r, memory)
            memory[LEVEL] = guess if guess.shape == error.shape[1:] else guess.mean()
        return memory

    def progress(self) -> Tensor | None:
        """The share of a planned run that is done."""
        if not self.planned:
            return None
        ledger = self.ledger.to(self.covariance.reference.dtype)
        return ((ledger[CLOCK] - ledger[START]) / ledger[PLANNED]).clamp_max_(1)

    def counts(self) -> list[int]:
        """The ledger. It waits for the device."""
        return self.ledger.tolist() if has_values(self.ledger) else [0] * len(self.ledger)

    def counting(self, increments: Tensor) -> partial[Tensor]:
        """The write that adds to the first entries of the ledger."""
        return partial(self.ledger[: len(increments)].add_, increments)

    def plan(self, steps: int | None, done: int) -> None:
        self.planned = False
        self.ledger[PLANNED].fill_(steps or 0)
        self.ledger[START].copy_((self.ledger[CLOCK] - done) * (steps is not None))
        self.planned = steps is not None

    def move(self, device: torch.device, dtype: torch.dtype) -> None:
        self.covariance.move(device, dtype)
        self.ledger = self.ledger.to(device)
        self.memory = None if self.memory is None else moved(self.memory, device, dtype)
