"""Applying a step's writes all or not at all."""

from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import TypeAlias

import torch
from torch import Tensor

# Each write is one call into compiled code, or is safe to repeat.
Writes: TypeAlias = list[Callable[[], object]]
_RUN = methodcaller("__call__")


def commit(writes: Writes) -> None:
    """Run the writes in a loop that is itself compiled, so Ctrl-C cannot land between two."""
    done: list[object] = []
    try:
        done.extend(map(_RUN, writes))
    except BaseException:
        # A write that runs Python can be interrupted there: finish the step.
        if done:
            done.extend(map(_RUN, writes[len(done) :]))
        raise


def complete(action: Callable[[], object]) -> None:
    """Run Python that is safe to repeat. If Ctrl-C lands inside, it is finished first."""
    try:
        action()
    except BaseException:
        action()
        raise


def write_where(mask: Tensor, old: Tensor, new: Tensor) -> partial[Tensor]:
    """The write of `new` over `old`, which changes nothing unless the scalar `mask` is true."""
    return partial(torch.where, mask, new, old, out=old)


def assign(owner: object, **values: object) -> partial[None]:
    return partial(vars(owner).update, values)
