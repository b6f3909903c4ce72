"""Handing a named tuple to compiled code by reference.

numba passes a tuple by value: for twenty arrays, two hundred arguments in every call. Compiling
those, and the code that takes them from Python, took longer than all the arithmetic.
"""

from array import array
from collections.abc import Iterator
from typing import TYPE_CHECKING, Generic, TypeVar, cast
from zlib import crc32

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

if TYPE_CHECKING:
    from numba.core.base import BaseContext

Parts = TypeVar("Parts", bound=tuple[object, ...])


class Packed(Generic[Parts]):
    """A named tuple, laid out in memory as numba would. A routine takes its `address`.

    It may hold contiguous arrays, integers, plain tuples of those, and others of this class.
    """

    def __init__(self, parts: Parts) -> None:
        self.parts, self._words = parts, array("q", _words(parts))
        self.address = self._words.buffer_info()[0]

    def numba_type(self) -> types.Type:
        """That of the address. It takes a while to find."""
        kinds = [p.numba_type() if isinstance(p, Packed) else typeof(p) for p in self.parts]
        return _Reference(tuple(type(self.parts).__annotations__), types.Tuple(kinds))


def _words(parts: tuple[object, ...]) -> Iterator[int]:
    for part in parts:
        if isinstance(part, np.ndarray):
            assert part.flags.c_contiguous  # a routine is compiled once, and for no other kind
            yield from (0, 0, part.size, part.itemsize, part.ctypes.data)  # no object owns it
            yield from (*part.shape, *part.strides)
        elif isinstance(part, tuple):
            yield from _words(part)
        else:
            yield part.address if isinstance(part, Packed) else cast(int, part)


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
    field = builder.load(cgutils.gep_inbounds(builder, whole, 0, kind.fields.index(name)))
    # Or each store to an array would make a loop look up where that array lies.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
