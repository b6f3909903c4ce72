"""A filter that is running: its state, the commit of each step, and the upkeep between steps."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._commit import assign, commit, complete
from .._tensors import full_precision, has_values, readable
from . import alerts
from .covariance.sharded import Sharded
from .noise import Memento, Noise
from .outcome import Outcome
from .prior import is_one_layer
from .rows import Rows, converted
from .settings import Settings
from .state import CLOCK, INDEX, LEVEL, OVERFLOWED, REPAIRED, SKIPPED, State
from .step import plan_step
from .weights import Weights

AUDIT_STEPS, _AUDIT_WEIGHTS = 1024, 4096


class Filter:
    def __init__(self, state: State, settings: Settings) -> None:
        self.state, self.settings = state, settings
        self.last: Callable[[], Outcome] | None = None
        self.warned: frozenset[str] = frozenset()
        self.repair_due = False  # a step was dropped where the host could not see it in time
        self._counts = [0] * len(state.ledger)  # the ledger, when it was last read
        self._mailbox: Tensor | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "last": None, "_mailbox": None}

    def step(self, rows: Rows, weights: Weights, noise: Noise) -> None:
        """Take one step, or none at all if anything raises."""
        memento, last, reference = Memento(noise.laws()), self.last, self.state.covariance.reference
        opening = self.opening
        try:
            with torch.no_grad(), full_precision(reference):
                rows = converted(rows, reference)
                writes, outcome = plan_step(
                    self.state, rows, weights, noise, self.settings, self._suspects, opening
                )
                commit([*writes, assign(self, last=lambda: outcome)])
        except BaseException:
            if self.last is last:
                memento.restore()
            raise
        finally:
            if opening:  # if no step was taken after all
                complete(
                    partial(self.state.covariance.start, weights.p0, self.state.ledger[INDEX] == 0)
                )
        if isinstance(self.state.covariance, Sharded):
            self.state.covariance.publish()
        self.upkeep(weights)

    @property
    def opening(self) -> bool:
        """Whether the first errors may still widen the prior, for all that the host has seen."""
        return self.settings.open_prior and not self._counts[INDEX]

    def watches_units(self, weights: Weights, outputs: int) -> bool:
        """One layer gets a prior that suits its targets, but the ceiling of forgetting cuts it."""
        own = self.settings
        adapts = own.open_prior and not own.recurrent and own.forgetting == 1
        adapts = adapts and own.weight_limit is None and is_one_layer(weights.shapes, outputs)
        return own.watch_units and not adapts

    def outcome(self) -> Outcome:
        """That of the step just taken."""
        assert self.last is not None
        return self.last()

    def noise_level(self, table: Tensor, noise: Noise) -> Tensor:
        """R for each output of a (samples, outputs) table, without `lr`."""
        return self.state.memory_for(table, noise.first_r(self.settings))[LEVEL]

    def evidence(self, table: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        """What a stream's state filter reads: R for each output, and the run's progress."""
        return noise.scaled(self.noise_level(table, noise)), self.state.progress()

    def _suspects(self, sound: Tensor) -> bool:
        """On a GPU, the step that finds P indefinite is dropped, and a later one repairs it."""
        due, self.repair_due = self.repair_due, False
        if readable(sound):
            return not sound
        if due:  # a repair waits for the device anyway
            self._counts[OVERFLOWED] = int(self.state.ledger[OVERFLOWED])
        return due

    def _read_lagging(self, ledger: Tensor) -> list[int]:
        """What a GPU's ledger held a few steps ago, which takes no waiting."""
        if self._mailbox is None:
            self._mailbox = torch.tensor(self._counts, device="cpu", pin_memory=ledger.is_cuda)
        return self._mailbox.copy_(ledger, non_blocking=True).tolist()

    def upkeep(self, weights: Weights) -> None:
        """Read the ledger if that takes no waiting, and `attend` to it."""
        ledger = self.state.ledger
        if not has_values(ledger):
            self._counts[INDEX] += 1
            return
        self.attend(weights, ledger.tolist() if ledger.is_cpu else self._read_lagging(ledger))

    def attend(self, weights: Weights, now: list[int]) -> None:
        """Warn of what the steps since the last reading have met, and look after P."""
        before, self._counts = self._counts, now
        if now[OVERFLOWED] > before[OVERFLOWED]:
            self.repair_due = True
            alerts.warn_once(self, "overflow")
        elif now[SKIPPED] > before[SKIPPED]:
            alerts.warn_once(self, "skipped")
        now[OVERFLOWED] = max(now[OVERFLOWED], before[OVERFLOWED])
        memory = self.state.memory
        doubled = now[INDEX].bit_length() > before[INDEX].bit_length()  # steps 1, 2, 4, 8, ...
        if (
            doubled
            and memory is not None
            and readable(memory)
            and self.watches_units(weights, memory.shape[1])
        ):
            alerts.check_units(self, memory)
        if now[CLOCK] % AUDIT_STEPS == 0 and now[CLOCK] > before[CLOCK]:
            self._audit()

    def take_as_read(self) -> None:
        """The ledger was replaced, and what it counts is no news."""
        self._counts, self._mailbox = self.state.counts(), None

    def _audit(self) -> None:
        """In float32, P can lose definiteness in directions that no step has looked at yet."""
        P = self.state.covariance
        if P.reference.dtype != torch.float32 or not readable(P.reference) or not P.can_degrade:
            return
        if P.largest_block <= _AUDIT_WEIGHTS and not P.is_definite():
            P.repair()
            self.state.ledger[REPAIRED] += 1
