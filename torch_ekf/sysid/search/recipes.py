"""Which candidates are tried, and how much work each effort spends on them."""

from typing import NamedTuple

from ..members import UNITS
from .views import View

_FILTERED_STATES = 10  # the filter's cost grows as the fourth power of the order
_NAMES = {
    "linear start": "StateSpace from the linear model",
    "affine": "StateSpace, linear in its input",
    "tanh": "linear + tanh",
    "ramp": "linear + ramps",
    "cubic": "polynomial",
}


class Round(NamedTuple):
    """The `kept` best get `work` times the first dose, and the `fresh` best a new rival each."""

    kept: int
    work: float
    fresh: int


class Effort(NamedTuple):
    """`seconds` is the first dose of work on a candidate: by a formula, not by the clock.

    At most `team` candidates are chosen. Where there are several folds, they make about `members`.
    """

    seconds: float
    recipes: int
    rounds: tuple[Round, ...]
    team: int
    folds: int
    members: int


def _rounds(*rows: tuple[int, float, int]) -> tuple[Round, ...]:
    return tuple(Round(*row) for row in rows)


_NORMAL = _rounds((5, 2, 3), (4, 3, 2), (3, 5, 0), (1, 10, 0))
_THOROUGH = _rounds((6, 2, 4), (5, 4, 3), (4, 8, 0), (3, 15, 0), (2, 30, 0), (1, 60, 0))
EFFORTS = {
    "quick": Effort(0.35, 7, _rounds((3, 3, 0)), team=3, folds=2, members=6),
    "normal": Effort(0.7, 12, _NORMAL, team=5, folds=4, members=32),
    "thorough": Effort(1.5, 18, _THOROUGH, team=5, folds=4, members=48),
}


class Recipe(NamedTuple):
    """How to make a candidate.

    `kind` is "StateSpace", "affine" or "RMLP", which the filter trains from their own start in some
    `view`; "linear start", a StateSpace that it trains from the linear model; or one of `UNITS`, of
    which some are added to the linear model and trained by the finish alone.
    """

    kind: str
    states: int
    units: int
    view: View

    def __str__(self) -> str:
        notes = [_NAMES.get(self.kind, self.kind)] + ["integrating"] * self.view.integrates
        notes += [f"learned at 1/{self.view.stride} of the rate"] * (self.view.stride > 1)
        return ", ".join(notes)

    @property
    def least(self) -> int:
        """The shortest stretch worth fitting."""
        return max(
            500, 200 * (self.states - 5), 100 * self.view.stride, 5000 * self.view.integrates
        )

    def larger(self) -> "Recipe":
        if self.kind == "RMLP":
            return self._replace(states=self.states + 4, units=self.units + 4)
        if self.kind == "cubic":  # a small polynomial extrapolates far better than a large one
            return self._replace(states=self.states + 1)
        grows = self.kind in UNITS or self.states + 2 <= _FILTERED_STATES
        return self._replace(states=self.states + 2 * grows, units=self.units + 2)


def first_round(small: int, best: int, outputs: int, others: list[View]) -> list[Recipe]:
    """In the order of their promise, around the orders of the small and the best linear model.

    A strong nonlinearity hides states from a linear model, so some are much larger.
    """
    plain, n = View(1, (0.0,) * outputs), min(max(small, 2), _FILTERED_STATES - 2)
    sizes = [
        ("StateSpace", n + 1, 8),
        ("RMLP", 10, 10),
        ("cubic", small + 1, 4),
        ("tanh", best + 1, 6),
        ("linear start", small + 3, 10),
        ("ramp", small + 1, 8),
        ("StateSpace", min(2 * n + 2, _FILTERED_STATES), 10),
        ("StateSpace", min(n, 3), 6),
        ("RMLP", 5, 5),
        ("cubic", best + 2, 6),
        ("tanh", small, 4),
        ("linear start", small, 6),
        ("ramp", best + 3, 12),
        ("RMLP", 16, 16),
    ]
    if small > _FILTERED_STATES - 2:  # no small network will do: favour the linear model's heirs
        sizes = [size for size in sizes if size[0] in UNITS] + sizes[:2]
    recipes = [Recipe(*size, plain) for size in sizes]
    for i, view in enumerate(others):
        order = 1 if view.integrates else min(n, 3)
        kind = "affine" if view.integrates else "StateSpace"  # a mass takes its force linearly
        finer = view._replace(stride=max(1, view.stride // 3))
        recipes.insert(1 + 4 * i, Recipe(kind, order + 1, 5, view))
        recipes.insert(4 + 5 * i, Recipe(kind, order, 4, view))
        recipes.insert(10 + 4 * i, Recipe("RMLP", 4, 4, finer))
        recipes.insert(11 + 4 * i, Recipe("StateSpace", order + 1, 6, finer))
    return recipes
