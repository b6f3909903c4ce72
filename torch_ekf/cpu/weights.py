"""Reading and writing parameters where they lie.

A table has a row for each parameter: address, length, and bytes per element. A tuple of arrays
would be safer to read, but numba would compile again for every number of parameters.
"""

from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from .._tensors import Array
from .counted import helper, kernel


def _pointer_to(element: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda context, address: (types.CPointer(element)(types.int64), generate))


_doubles, _singles = _pointer_to(types.float64), _pointer_to(types.float32)


@helper
def gather(table: Array) -> Array:
    """All the parameters as one float64 vector."""
    size = 0
    for p in range(len(table)):
        size += table[p, 1]
    out, at = np.empty(size), 0
    for p in range(len(table)):
        address, length = table[p, 0], table[p, 1]
        doubles, singles = carray(_doubles(address), length), carray(_singles(address), length)
        for i in range(length):
            out[at + i] = doubles[i] if table[p, 2] == 8 else singles[i]
        at += length
    return out


@kernel
def read_weights(table: Array, out: Array) -> None:
    weights = gather(table)
    for i in range(len(out)):
        out[i] = weights[i]


@kernel
def add_to_weights(table: Array, delta: Array) -> None:
    at = 0
    for p in range(len(table)):
        address, length = table[p, 0], table[p, 1]
        doubles, singles = carray(_doubles(address), length), carray(_singles(address), length)
        for i in range(length):
            if table[p, 2] == 8:
                doubles[i] += delta[at + i]
            else:
                singles[i] += delta[at + i]
        at += length
