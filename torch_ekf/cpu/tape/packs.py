"""Eight doubles as one number, and raw pointers, for numba.

A tape's loops are short. One that the compiler vectorises spends longer on checks and remainders
than on work, and is slow to compile. A pack is an LLVM vector, which any processor can run.
"""

import operator
from collections.abc import Callable
from typing import TypeAlias, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
FITS_A_REGISTER = "+avx512f" in codegen.get_host_cpu_features()  # else a pack takes several
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_PACK, _BITS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(ir.IntType(64), LANES)
# With a flag of their own, numba's licence to reorder sums is not added to these instructions.
_FUSE = ("contract",)


# What these behave like, for annotations.
Pack: TypeAlias = float
Pointer: TypeAlias = list[float]
Table: TypeAlias = list[int]
Result = TypeVar("Result")


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


_pack = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _PACK)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, LANES)(None))


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _nonzero(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.fcmp_unordered("!=", x, _PACK(None))


def _first(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    return builder.icmp_signed("<", _BITS([*range(LANES)]), _spread(builder, count))


def _pack_at(builder: ir.IRBuilder, pointer: ir.Value, at: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [at]), _PACK.as_pointer())


def _overload(function: Callable[..., object], emit: Callable[..., ir.Value]) -> None:
    """An operator between two packs, or a pack and a float."""
    pairs = ((_pack, _pack), (_pack, types.float64), (types.float64, _pack))
    type_callable(function)(lambda context: lambda a, b: _pack if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(
            lambda context, builder, signature, operands: emit(
                builder, *(_spread(builder, operand) for operand in operands)
            )
        )


def _comparison(sign: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _PACK)


_overload(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_overload(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_overload(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_overload(operator.truediv, lambda builder, a, b: builder.fdiv(a, b, flags=_FUSE))
_overload(operator.lt, _comparison("<"))
_overload(operator.eq, _comparison("=="))


def _primitive(result: types.Type, _: type[Result]) -> Callable[..., Callable[..., Result]]:
    """Make a function that emits instructions callable from a kernel.

    Its result's type is given for numba, and for Python. Every integer arrives as an int64.
    """

    def decorate(emit: Callable[..., ir.Value]) -> Callable[..., Result]:
        def typed(*given: types.Type) -> tuple[object, object]:
            plain = [types.int64 if isinstance(t, types.Integer) else t for t in given]
            return result(*plain), lambda _, builder, __, values: emit(builder, *values)

        by_arity = (
            lambda context, a: typed(a),
            lambda context, a, b: typed(a, b),
            lambda context, a, b, c: typed(a, b, c),
            lambda context, a, b, c, d: typed(a, b, c, d),
        )
        return intrinsic(by_arity[emit.__code__.co_argcount - 2])

    return decorate


@intrinsic
def start(context: object, array: types.Array) -> tuple[object, object]:
    """A pointer to a contiguous array's first element."""
    return (
        types.CPointer(array.dtype)(array),
        lambda context, builder, signature, values: (
            context.make_array(array)(context, builder, values[0]).data
        ),
    )


@intrinsic
def shift(context: object, pointer: types.CPointer, by: types.Integer) -> tuple[object, object]:
    return pointer(pointer, types.int64), lambda _, builder, __, values: builder.gep(
        values[0], values[1:]
    )


@_primitive(types.CPointer(types.float64), Pointer)
def doubles_at(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return builder.inttoptr(address, _DOUBLE.as_pointer())


@_primitive(types.CPointer(types.float32), Pointer)
def singles_at(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return builder.inttoptr(address, ir.FloatType().as_pointer())


@_primitive(types.int64, int)
def address(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    return builder.ptrtoint(pointer, ir.IntType(64))


@_primitive(types.void, object)
def clear(builder: ir.IRBuilder, pointer: ir.Value, count: ir.Value) -> None:
    cgutils.memset(builder, pointer, builder.mul(count, count.type(8)), 0)


@_primitive(types.void, object)
def copy(builder: ir.IRBuilder, target: ir.Value, source: ir.Value, count: ir.Value) -> None:
    cgutils.raw_memmove(builder, target, source, count, 8)


@_primitive(_pack, Pack)
def spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return _spread(builder, value)


@_primitive(_pack, Pack)
def load(builder: ir.IRBuilder, pointer: ir.Value, at: ir.Value) -> ir.Value:
    return builder.load(_pack_at(builder, pointer, at), align=8, typ=_PACK)


@_primitive(_pack, Pack)
def load_some(builder: ir.IRBuilder, pointer: ir.Value, at: ir.Value, count: ir.Value) -> ir.Value:
    """At most `count` elements, and then zeros."""
    arguments = (_pack_at(builder, pointer, at), _INDEX(8), _first(builder, count), _PACK(None))
    return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", _PACK, *arguments)


@_primitive(types.void, object)
def store(builder: ir.IRBuilder, pointer: ir.Value, at: ir.Value, x: ir.Value) -> None:
    builder.store(x, _pack_at(builder, pointer, at), align=8)


@_primitive(types.void, object)
def add_into(builder: ir.IRBuilder, pointer: ir.Value, at: ir.Value, x: ir.Value) -> None:
    place = _pack_at(builder, pointer, at)
    before = builder.load(place, align=8, typ=_PACK)
    builder.store(builder.fadd(before, x, flags=_FUSE), place, align=8)


@_primitive(types.void, object)
def store_some(
    builder: ir.IRBuilder, pointer: ir.Value, at: ir.Value, count: ir.Value, x: ir.Value
) -> None:
    arguments = (x, _pack_at(builder, pointer, at), _INDEX(8), _first(builder, count))
    _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), *arguments)


@_primitive(_pack, Pack)
def where(builder: ir.IRBuilder, condition: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(_nonzero(builder, condition), _spread(builder, a), _spread(builder, b))


@_primitive(types.boolean, bool)
def any_of(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    bits = builder.bitcast(_nonzero(builder, x), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_primitive(types.float64, float)
def total(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    for distance in (4, 2, 1):
        order = ir.VectorType(_INDEX, LANES)([lane ^ distance for lane in range(LANES)])
        x = builder.fadd(x, builder.shuffle_vector(x, x, order), flags=_FUSE)
    return builder.extract_element(x, _INDEX(0))


@_primitive(_pack, Pack)
def root(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return _call(builder, f"llvm.sqrt.v{LANES}f64", _PACK, x)


@_primitive(_pack, Pack)
def nearest(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return _call(builder, f"llvm.rint.v{LANES}f64", _PACK, x)


@_primitive(_pack, Pack)
def two_to_the(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
    """For whole k from -1022 to 1023. The sum leaves k's biased exponent in the lowest bits."""
    low = builder.fadd(k, _PACK([2.0**52 + 1023] * LANES), flags=_FUSE)
    return builder.bitcast(builder.shl(builder.bitcast(low, _BITS), _BITS([52] * LANES)), _PACK)
