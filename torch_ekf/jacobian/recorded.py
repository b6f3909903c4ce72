"""The Jacobians of a stock module: `vmap` of a reverse pass, recorded once for each shape.

A recording is made on the CPU from stand-ins, so it is the same for every device and needs no
values. Even the first call is a replay, so no result depends on what was recorded before it.
"""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from threading import Thread
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from . import program
from .layout import Layout
from .recurrences import unfused
from .sentry import Sentry
from .stock import Stock, recognise, with_tensors

Function: TypeAlias = program.Function
# (the module, given its trained weights; those weights; *data) -> tensors, all in P's dtype
Recipe: TypeAlias = Callable[..., tuple[Tensor, ...]]
Build: TypeAlias = Callable[[Sequence[Tensor]], nn.Module]
Entry = TypeVar("Entry")

_KEPT = 512  # recordings, in all and for one module
_recordings: dict[Hashable, Callable[[torch.device], Function] | None] = {}


def _remember(cache: dict[Hashable, Entry], key: Hashable, entry: Entry) -> None:
    if len(cache) >= _KEPT:
        cache.pop(next(iter(cache)), None)
    cache[key] = entry


def _without_modes(function: Callable[..., Entry], *arguments: object) -> Entry:
    """Here if that works, since a thread takes 70 MB of a process's address space for good."""
    modal = (
        torch.overrides.has_torch_function((torch.empty(0),))
        or is_in_torch_dispatch_mode()
        or torch.is_inference_mode_enabled()
        or torch.is_autocast_enabled("cpu")
    )
    with torch.enable_grad():
        entry = None if modal else function(*arguments)
    return _on_new_thread(function, *arguments) if entry is None else entry


def _on_new_thread(function: Callable[..., Entry], *arguments: object) -> Entry:
    """A new thread has none of the caller's modes: inference, autocast, a default device.

    An executor would refuse the work once the main thread has ended, while another still trains.
    """
    outcome: Future[Entry] = Future()

    def work() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=work).start()
    return outcome.result()


class Recorded:
    """The recordings of one module. It looks at the module again whenever that has changed."""

    def __init__(self, model: nn.Module, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self._sentry: Sentry | None = None
        self._stock: Stock | None = None
        self._functions: dict[Hashable, Function | None] = {}

    def stock(self) -> Stock | None:
        """What the module is now. Call it before `function`, which relies on its answer."""
        if self._sentry is None or not self._sentry.is_quiet():
            self._sentry, now = None, recognise(self.model)
            if _identity(now) != _identity(self._stock):
                self._functions, self._stock = {}, now
            self._sentry = now and Sentry(self.model)
        return self._stock

    def function(self, recipe: Recipe, data: Sequence[Tensor]) -> Function | None:
        """`recipe` as a function of data so shaped, on the live weights. None if it fails.

        A recipe is known by its qualified name, so all else in it must follow from the module.
        """
        assert self._stock is not None
        key = recipe.__qualname__, *[(t.shape, t.dtype) for t in (*self._stock.tensors, *data)]
        if key not in self._functions:
            _remember(self._functions, key, self._bind(self._stock, recipe, data, key))
        return self._functions[key]

    def _bind(
        self, known: Stock, recipe: Recipe, data: Sequence[Tensor], key: Hashable
    ) -> Function | None:
        layout, tensors = self.layout, known.tensors
        places = {id(t): place for place, t in enumerate(tensors)}
        trained = tuple((places.get(id(p)), p.shape) for p in layout.parameters)
        key = key, known.description, trained, layout.dtype
        if key not in _recordings:
            shapes = [(t.shape, t.dtype) for t in (*tensors, *data)]
            _remember(_recordings, key, _without_modes(self._record, recipe, tensors, shapes))
        if (bind := _recordings[key]) is None:
            return None
        replay = bind(layout.device)
        return lambda *data: replay(*tensors, *data)

    def _record(
        self, recipe: Recipe, tensors: list[Tensor], shapes: list[tuple[torch.Size, torch.dtype]]
    ) -> Callable[[torch.device], Function] | None:
        dtype, trained = self.layout.dtype, self.layout.parameters

        def run(*given: Tensor) -> tuple[Tensor, ...]:
            # One copy converts them all, and fixes their alignment, by which BLAS rounds.
            flat = (
                torch.cat([x.flatten() for x in given]).to(dtype).split([x.numel() for x in given])
            )
            copies = [part.view(x.shape) for part, x in zip(flat, given, strict=True)]
            own, data = dict(zip(map(id, tensors), copies, strict=False)), copies[len(tensors) :]
            weights = [own[id(p)] if id(p) in own else data[0].new_zeros(p.shape) for p in trained]

            def build(weights: Sequence[Tensor]) -> nn.Module:
                changed = {id(p): w for p, w in zip(trained, weights, strict=True)}
                return with_tensors(self.model, own | changed)

            return recipe(build, weights, *data)

        examples = [torch.zeros(shape, dtype=kind, device="cpu") for shape, kind in shapes]
        try:
            with unfused(self.model):
                return program.record(run, examples)
        except (RuntimeError, ValueError, TypeError, IndexError):
            return None  # the module then runs as any other does, and raises what it has to


def _identity(known: Stock | None) -> Hashable:
    return known and (known.description, *map(id, known.tensors))
