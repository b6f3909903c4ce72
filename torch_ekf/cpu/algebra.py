"""The vector and matrix products under every kernel.

numba reaches BLAS only through SciPy, and with threads that torch does not control. Its own
vectoriser does not keep a tile of sums in registers, so the tile is written in LLVM's vectors.
"""

from typing import Any

from llvmlite import ir
from numba import int64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from .._tensors import Array
from .counted import helper

_DEPTH = 16  # rows of the right factor per sweep: few enough to stay in the first-level cache


@helper
def dot(a: Array, a_at: int, b: Array, b_at: int, length: int) -> float:
    """Offsets into flat arrays, made unsigned: a possibly negative index stops vectorising."""
    total = a.dtype.type(0)
    for i in range(length):
        total += a[uint64(a_at + i)] * b[uint64(b_at + i)]
    return total


@helper
def add_scaled(a: Array, a_at: int, scale: float, b: Array, b_at: int, length: int) -> None:
    for i in range(length):
        a[uint64(a_at + i)] += scale * b[uint64(b_at + i)]


def _tile(height: int, width: int) -> Any:
    """c[:height, :width] += scale * a[:height, :depth] @ b[:depth, :width], on byte addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        c, c_row, a, a_row, a_column, b, b_row, depth, scale = arguments
        vector = ir.VectorType(scale.type, width)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), width), None)

        def at(base: Any, index: Any, stride: Any) -> Any:
            index = depth.type(index) if isinstance(index, int) else index
            return builder.add(base, builder.mul(index, stride))

        def load(address: Any, kind: Any) -> Any:
            return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1, typ=kind)

        def add_times(total: Any, factor: Any, values: Any) -> Any:
            first = builder.insert_element(ir.Constant(vector, None), factor, ir.IntType(32)(0))
            spread = builder.shuffle_vector(first, first, lanes)
            product = builder.fmul(spread, values, flags=("contract",))
            return builder.fadd(total, product, flags=("contract",))

        zero = ir.Constant(vector, None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(height)]
        with cgutils.for_range(builder, depth) as loop:
            right = load(at(b, loop.index, b_row), vector)
            for i, total in enumerate(sums):
                left = load(at(at(a, i, a_row), loop.index, a_column), scale.type)
                builder.store(add_times(builder.load(total), left, right), total)
        for i, total in enumerate(sums):
            address = at(c, i, c_row)
            result = add_times(load(address, vector), scale, builder.load(total))
            builder.store(result, builder.inttoptr(address, vector.as_pointer()), align=1)

    @intrinsic
    def tile(context, c, c_row, a, a_row, a_column, b, b_row, depth, scale):  # type: ignore[no-untyped-def]
        return types.void(*[types.int64] * 8, scale), generate

    return tile


_4x8, _4x4, _4x1 = _tile(4, 8), _tile(4, 4), _tile(4, 1)
_1x8, _1x4, _1x1 = _tile(1, 8), _tile(1, 4), _tile(1, 1)


@helper
def _sweep(out: Any, left: Any, right: Any, shape: Any, item: int, scale: float) -> None:
    (c0, c_row), (a0, a_row, a_column), (b0, b_row) = out, left, right
    rows, columns, total_depth = shape
    for k in range(0, total_depth, _DEPTH):
        depth = min(_DEPTH, total_depth - k)
        i = 0
        while i < rows:
            tall = rows - i >= 4
            a = a0 + i * a_row + k * a_column
            j = 0
            while j < columns:
                c, b = c0 + i * c_row + j * item, b0 + k * b_row + j * item
                width = 8 if columns - j >= 8 else 4 if columns - j >= 4 else 1
                if tall and width == 8:
                    _4x8(c, c_row, a, a_row, a_column, b, b_row, depth, scale)
                elif tall and width == 4:
                    _4x4(c, c_row, a, a_row, a_column, b, b_row, depth, scale)
                elif tall:
                    _4x1(c, c_row, a, a_row, a_column, b, b_row, depth, scale)
                elif width == 8:
                    _1x8(c, c_row, a, a_row, a_column, b, b_row, depth, scale)
                elif width == 4:
                    _1x4(c, c_row, a, a_row, a_column, b, b_row, depth, scale)
                else:
                    _1x1(c, c_row, a, a_row, a_column, b, b_row, depth, scale)
                j += width
            i += 4 if tall else 1


@helper
def add_product(out: Array, scale: float, left: Array, right: Array) -> None:
    """out += scale * left @ right. The rows of `out` and of `right` must be contiguous."""
    _sweep(
        (int64(out.ctypes.data), out.strides[0]),
        (int64(left.ctypes.data), left.strides[0], left.strides[1]),
        (int64(right.ctypes.data), right.strides[0]),
        (out.shape[0], out.shape[1], left.shape[1]),
        out.itemsize,
        out.dtype.type(scale),
    )
