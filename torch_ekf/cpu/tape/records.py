"""A recurrent model's free run on its tape. Each model is traced once, until it changes."""

import copy
import threading
import weakref
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...jacobian.tape import Untraceable
from ...jacobian.tape.snapshot import Snapshot
from .model import TapedModel
from .proof import misfit
from .table import Doubles

_COMPARED_STEPS, _TOLERANCE = 12, 1e-3


class _Refusal(NamedTuple):
    snapshot: Snapshot


class _Cache(threading.local):
    """For each thread, since a tape's memory serves one call at a time."""

    def __init__(self) -> None:
        self.entries: dict[int, tuple[object, TapedModel | _Refusal, weakref.ref[nn.Module]]] = {}

    def get(self, model: nn.Module, kind: object) -> TapedModel | _Refusal | None:
        traced_for, found, _ = self.entries.get(id(model), (None, None, None))
        return found if traced_for == kind else None

    def put(self, model: nn.Module, kind: object, found: TapedModel | _Refusal) -> None:
        entries, key = self.entries, id(model)
        entries[key] = kind, found, weakref.ref(model, lambda _: entries.pop(key, None))


_CACHE = _Cache()


class TapedRecord:
    """One record, (time, inputs), and a tape to run it on. States are flat, and in float64."""

    def __init__(self, taped: TapedModel, u: Tensor) -> None:
        self.states, self.output_shape = taped.states, taped.output_shape
        self._taped, self._inputs = taped, _doubles(u.reshape(len(u), -1))

    @classmethod
    def of(cls, model: nn.Module, u: Tensor) -> "TapedRecord | None":
        """None if the module must run itself. Call it in the mode that the model is to run in."""
        if any(map(Tensor.is_inference, model.parameters())):  # autograd cannot check their tape
            with torch.inference_mode(False):
                model = copy.deepcopy(model)
        kind = (u.shape[1:], u.dtype)
        found = _CACHE.get(model, kind)
        if isinstance(found, _Refusal) and found.snapshot.is_current():
            return None
        if isinstance(found, TapedModel) and found.is_current():
            record = cls(found, u)
            if record._follows(model, u):
                return record
        try:
            taped = TapedModel.recurrent(model, [], u[0], stepped=False)
        except Untraceable:
            _CACHE.put(model, kind, _Refusal(Snapshot(model)))
            return None
        record = cls(taped, u)
        follows = record._follows(model, u)
        _CACHE.put(model, kind, taped if follows else _Refusal(Snapshot(model)))
        return record if follows else None

    def _follows(self, model: nn.Module, u: Tensor) -> bool:
        """A module may count time within a call, or remember what is not in its state."""
        if self._taped.is_trusted:
            return True
        values = self._taped.simulate(self._inputs[:_COMPARED_STEPS], with_states=True)
        states, outputs = torch.from_numpy(values[:, : self.states]), values[:, self.states :]
        own = _doubles(model(u[None, :_COMPARED_STEPS].clone())[0][0].reshape(len(values), -1))
        if self._taped.looks_up and not np.isfinite(self._taped.simulate(self._inputs)).all():
            return False  # the module will name the index that is out of range
        close = misfit(outputs, own, np.abs(own).max(0)) < _TOLERANCE
        return close and self._taped.agrees(u[:_COMPARED_STEPS], states)

    def run(self, state: Tensor | None, length: int) -> Tensor:
        """The first `length` outputs."""
        start = None if state is None else state.numpy()
        outputs = self._taped.simulate(self._inputs[:length], start)
        return torch.from_numpy(outputs).view(length, *self.output_shape)

    def slope(self, state: Tensor, length: int) -> Tensor:
        """The Jacobian of `run` by the state, (length * outputs, states)."""
        s, inputs, start = self.states, self._inputs[:length], state.numpy()
        later = self._taped.simulate(inputs, start, with_states=True)[:-1, :s]
        by_state = self._taped.linearize(np.vstack([start, later]), inputs)[1]
        with np.errstate(all="ignore"):
            for time in range(1, length):
                by_state[time] = by_state[time] @ by_state[time - 1, :s]
        return torch.from_numpy(by_state[:, s:].reshape(length * self._taped.outputs, s))

    def carries_slopes(self) -> bool:
        """False if the model detaches the state that it returns, which one long call would not."""
        state = np.zeros((1, self.states))
        return bool(self._taped.linearize(state, self._inputs[:1])[1][0, : self.states].any())


def _doubles(tensor: Tensor) -> Doubles:
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)
