"""SciPy's BLAS for the kernels, on as many threads as torch may use."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from numpy.typing import NDArray
from threadpoolctl import LibController, ThreadpoolController

from .jit import helper

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

Reals = NDArray[np.floating]
Integers = NDArray[np.int64]

_THREADED = 4e6  # multiply-adds, from which BLAS gains by a second thread
UNTHREADED = 1e5  # multiply-adds that no BLAS spreads over threads

_NAMES = ("symv", "symm", "syrk", "gemm", "trsm")
SYMV, SYMM, SYRK, GEMM, TRSM = range(5)
# BLAS reads by columns, so it sees our matrices transposed: our lower triangle is its upper.
LEFT, RIGHT, UPPER, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "LRUNT")


@cache
def routines(itemsize: int) -> Integers:
    """Their addresses. Kernels take them as data, since a cached kernel cannot hold one."""
    names = (("d" if itemsize == 8 else "s") + name for name in _NAMES)
    return np.array([get_cython_function_address("scipy.linalg.cython_blas", n) for n in names])


@cache
def _thread_pools() -> list[LibController]:
    """SciPy's own, or else every BLAS that is loaded: it is one of them."""
    routines(8)
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if "scipy.libs" in pool.filepath] or pools


@cache
def most_in_panels() -> int:
    """The most numbers in a block of rows that meets P sooner by general products of panels.

    The symmetric and triangular routines first copy their operands, which pays only on more. So
    does every general product, but for a small one in OpenBLAS with AVX-512.
    """
    kinds = {getattr(pool, "architecture", None) for pool in _thread_pools()}
    return 30_000 if kinds and kinds <= {"SkylakeX", "Cooperlake", "SapphireRapids"} else 0


def threads_for(work: float) -> int:
    return torch.get_num_threads() if work > _THREADED else 1


def use_threads(count: int) -> list[tuple[LibController, int]]:
    """Returns what `restore_threads` must undo."""
    changed = [(pool, old) for pool in _thread_pools() if (old := pool.get_num_threads()) != count]
    for pool, _ in changed:
        pool.set_num_threads(count)
    return changed


def restore_threads(changed: list[tuple[LibController, int]]) -> None:
    for pool, count in changed:
        pool.set_num_threads(count)


@intrinsic
def fortran(_: object, address: types.Type, arguments: types.BaseTuple) -> tuple[object, object]:
    """Call a routine with each argument by reference. Real numbers take the arrays' type."""
    real = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))

    def generate(
        context: "BaseContext", builder: ir.IRBuilder, _: "Signature", values: list[ir.Value]
    ) -> None:
        pointers = []
        for i, kind in enumerate(arguments):
            value = builder.extract_value(values[1], i)
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                number = real if isinstance(kind, types.Float) else types.int32
                value = context.cast(builder, value, kind, kind if kind == types.uint8 else number)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], signature.as_pointer()), pointers)

    return types.void(types.int64, arguments), generate


@intrinsic
def pointer(_: object, address: types.Type, kind: types.Type) -> tuple[object, object]:
    """An address as a pointer to numbers of a NumPy type, or of an array's."""
    typed = types.CPointer(kind.dtype)

    def generate(
        context: "BaseContext", builder: ir.IRBuilder, _: "Signature", values: list[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(typed))

    return typed(types.int64, kind), generate


@helper
def dot(a: Reals, b: Reals) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def set_scaled(out: Reals, scale: float, a: Reals) -> None:
    for i in range(len(out)):
        out[i] = scale * a[i]


@helper
def add_scaled(out: Reals, scale: float, a: Reals) -> None:
    for i in range(len(out)):
        out[i] += scale * a[i]
