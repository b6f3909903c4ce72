"""Handing a named tuple from kernel to helper by reference.

numba passes a tuple by value: for twenty arrays, two hundred arguments in every call. Compiling
those took longer than all the arithmetic.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast
from zlib import crc32

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

Parts = TypeVar("Parts", bound=tuple[object, ...])


def plain(parts: Parts) -> Parts:
    """A named tuple as Python gives it to a kernel: numba finds this type many times sooner."""
    return cast(Parts, tuple(parts))


class _Reference(types.Type):
    def __init__(self, fields: tuple[str, ...], parts: types.BaseTuple) -> None:
        self.fields, self.parts = fields, parts
        super().__init__(f"Reference({', '.join(fields)}; {parts})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"Reference{crc32(self.name.encode())}", ()


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> types.Type | None:
        return kind.parts[kind.fields.index(name)] if name in kind.fields else None


@lower_getattr_generic(_Reference)
def _field(
    context: "BaseContext", builder: ir.IRBuilder, kind: _Reference, value: ir.Value, name: str
) -> ir.Value:
    whole = builder.bitcast(value, context.get_value_type(kind.parts).as_pointer())
    return builder.load(cgutils.gep_inbounds(builder, whole, 0, kind.fields.index(name)))


def type_of(parts: tuple[object, ...]) -> types.Type:
    """That of a reference to this named tuple."""
    return _Reference(tuple(type(parts).__annotations__), typeof(plain(parts)))


def referrer(kind: type[Parts]) -> Callable[[Parts], Parts]:
    """A function for kernels, from a `plain` tuple to a reference with the fields of `kind`.

    The reference lasts until that kernel returns.
    """

    def generate(
        context: "BaseContext", builder: ir.IRBuilder, _: "Signature", values: list[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(cgutils.alloca_once_value(builder, values[0]), cgutils.voidptr_t)

    fields = tuple(kind.__annotations__)
    return intrinsic(lambda _, parts: (_Reference(fields, parts)(parts), generate))
