"""How kernels are compiled, cached, and called by one another."""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import caching, event
from numba.extending import intrinsic

from .pipeline import HelperCompiler, RoutineCompiler

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered and fused, but NaN keeps its meaning: the guards rely on it. Kernels
# allocate nothing and return no arrays, and without reference counts they compile and run faster.
_OPTIONS = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "nogil": True,
    "_nrt": False,
}
# numba looks only at a kernel's own file, and would miss a change to a helper or a constant.
_BUILT_FROM = (
    *("cpu/blas.py", "cpu/pipeline.py", "cpu/references.py", "cpu/*/*.py"),
    *("filter/state.py", "filter/moments.py", "filter/covariance/dense.py", "schedules/*.py"),
)
_FILES = (file for pattern in _BUILT_FROM for file in Path(__file__).parents[1].glob(pattern))
_SOURCES = max((file.stat().st_mtime for file in _FILES), default=0)


class _ForgivingCache(caching.FunctionCache):
    """A damaged cache is started afresh, and one that cannot be written is done without."""

    def _index_key(self, signature: object, target: object) -> tuple[object, ...]:
        return (*super()._index_key(signature, target), _SOURCES)

    def load_overload(self, signature: object, context: object) -> "CompileResult | None":
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, result: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _cached(function: Function, **options: object) -> Function:
    dispatcher = numba.jit(nopython=True, **_OPTIONS, **options)(function)
    with suppress(RuntimeError, OSError):  # no writable directory: compile in every process
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk."""
    return _cached(function)


def routine(function: Function) -> Function:
    """The same for one that kernels `call` by its address, and Python never does."""
    return _cached(function, no_cpython_wrapper=True, pipeline_class=RoutineCompiler)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of each."""
    return numba.jit(
        nopython=True, no_cpython_wrapper=True, pipeline_class=HelperCompiler, **_OPTIONS
    )(function)


def address_of(function: Callable[..., object], *arguments: object) -> int:
    """Where a kernel's code lies for these arguments or types, compiled now if need be."""
    dispatcher = cast("Dispatcher", function)
    signature = tuple(a if isinstance(a, types.Type) else numba.typeof(a) for a in arguments)
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call(_: object, address: types.Type, arguments: types.BaseTuple) -> tuple[object, object]:
    """Run the kernel at an `address_of` on a tuple of arguments. It may return an integer.

    Called by its name instead, a kernel would be optimised again as a part of each caller.
    """

    def generate(
        context: "BaseContext", builder: ir.IRBuilder, _: "Signature", values: list[ir.Value]
    ) -> ir.Value:
        kinds, convention = list(arguments), context.call_conv
        kind = convention.get_function_type(types.int64, kinds)
        parts = [builder.extract_value(values[1], i) for i in range(len(kinds))]
        callee = builder.inttoptr(values[0], kind.as_pointer())
        return convention.call_function(builder, callee, types.int64, kinds, parts)[1]

    return types.int64(types.int64, arguments), generate


class _Compiling(event.Listener):
    """Says, once, why the first step waits, and spares that wait the garbage collector.

    numba makes enough objects to set off full collections, each a sweep of all of torch.
    """

    announced = collecting = False
    depth = 0

    def on_start(self, started: event.Event) -> None:
        ours = str(started.data["dispatcher"].py_func.__module__).startswith(f"{__package__}.")
        if ours and not self.depth:
            self.collecting = gc.isenabled()
            gc.disable()
        self.depth += ours or self.depth > 0
        if ours and not self.announced:
            self.announced = True
            print(
                "torch_ekf: compiling CPU kernels, which takes some seconds. They are cached on "
                'disk for later runs; backend="torch" needs none.',
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: event.Event) -> None:
        if self.depth == 1 and self.collecting:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _Compiling())
