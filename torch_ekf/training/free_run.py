"""The free run of a recurrent model, from the state that its first targets show."""

from torch import Tensor, nn

from .state_search import STATE_VARIANCE, most_likely_state, search_state, taped_record


def free_run(model: nn.Module, compiled: bool, u: Tensor, first: Tensor | None) -> Tensor:
    """The outputs for a (time, inputs) record, from the state that explains its `first` targets.

    Call it under `evaluating`. If `compiled`, a model that has a tape runs on it.
    """
    record = taped_record(model, u) if compiled else None
    if first is None or not len(first) or (record is not None and not record.states):
        return model(u[None])[0][0] if record is None else record.run(None, len(u))
    if record is not None and record.carries_slopes():
        y = first[:, None] if first.ndim == 1 and record.output_shape else first
        if y.shape[1:] == record.output_shape:  # or the search below says what is wrong
            y = y.detach().cpu().double()
            state = most_likely_state(record.run, record.slope, y, record.states, STATE_VARIANCE)
            return record.run(state, len(u))
    start = search_state(model, u[: len(first)], first, compiled=compiled)
    return model(u[None], start)[0][0]
