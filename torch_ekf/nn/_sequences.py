"""Argument checks shared by the recurrent modules."""

from torch import Tensor


def check_sizes(minimum: int = 1, **sizes: int) -> None:
    for name, size in sizes.items():
        if not isinstance(size, int) or isinstance(size, bool) or size < minimum:
            raise ValueError(f"{name} must be an integer of at least {minimum}, got {size!r}.")


def starting_state(x: Tensor, state: Tensor | None, inputs: int, states: int) -> Tensor:
    """Check a (batch, time, inputs) sequence and its state; no state means zeros."""
    if x.ndim != 3 or x.shape[2] != inputs or x.shape[1] == 0:
        raise ValueError(
            f"Expected a sequence shaped (batch, time, {inputs}) with time >= 1, got "
            f"{list(x.shape)}. For one record shaped (time, {inputs}), pass x[None]."
        )
    if state is None:
        return x.new_zeros(x.shape[0], states)
    if list(state.shape) != [x.shape[0], states]:
        raise ValueError(
            f"Expected a state shaped ({x.shape[0]}, {states}), got {list(state.shape)}. "
            "Pass the state that the last call returned, or None to start from zero."
        )
    return state
