"""Applying a step's writes all or not at all."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

# Each write is one call into compiled code, or is safe to repeat.
Writes: TypeAlias = list[partial[Any]]


def commit(writes: Writes) -> None:
    """Run the writes in a loop that is itself compiled, so Ctrl-C cannot land between two."""
    done: list[Any] = []
    try:
        done.extend(map(partial.__call__, writes))
    except BaseException:
        # A kernel runs Python while it compiles, and can be interrupted there: finish the step.
        if done:
            done.extend(map(partial.__call__, writes[len(done) :]))
        raise


def complete(action: Callable[[], Any]) -> None:
    """Run Python that is safe to repeat. If Ctrl-C lands inside, it is finished first."""
    try:
        action()
    except BaseException:
        action()
        raise


def assign(owner: object, **values: Any) -> partial[None]:
    return partial(vars(owner).update, values)
