"""The result of one run, and its JSON file."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Curve:
    """Test error at each snapshot. Times are CPU seconds; a diverged model's error is None."""

    task: str
    runner: str
    seed: int
    budget: float
    settings: dict[str, Any]
    compile_seconds: float
    cpu: list[float]
    passes: list[float]
    error: list[float | None]

    @property
    def final(self) -> float:
        return math.inf if self.error[-1] is None else self.error[-1]

    def first_at(self, target: float) -> int | None:
        """Index of the first snapshot whose error is at most `target`."""
        return next((i for i, e in enumerate(self.error) if e is not None and e <= target), None)

    def spent_by(self, target: float, what: str = "cpu") -> float:
        """The seconds, or the "passes", at that snapshot. Infinite if there is none."""
        first = self.first_at(target)
        return math.inf if first is None else getattr(self, what)[first]

    def save(self, out: Path) -> None:
        path = out / f"{self.task}.{self.runner}.seed{self.seed}.json"
        path.write_text(json.dumps(asdict(self)), encoding="utf-8")


def load_curves(out: Path) -> list[Curve]:
    """Read every curve saved there, by this run or an earlier one."""
    paths = sorted(out.glob("*.seed*.json"))
    return [Curve(**json.loads(path.read_text(encoding="utf-8"))) for path in paths]
