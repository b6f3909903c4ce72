"""Twins of `covariance.gain.condition` and of the products in `Dense` and `Blocks`."""

import math

import numpy as np
from numba import int64, uint64

from .._tensors import Array
from .algebra import add_product, add_scaled, dot
from .counted import helper, kernel

_PANEL = 32


@kernel
def condition(
    H: Array,
    HP: Array,
    error: Array,
    noise: Array,
    jitter: float,
    L: Array,
    V: Array,
    delta: Array,
) -> float:
    """Fill L, V and delta. Returns the NIS, or NaN where S has no factor or delta overflows."""
    m, n = H.shape
    h, hp, v = H.ravel(), HP.ravel(), V.ravel()
    white = np.empty(m, H.dtype)
    delta[:] = 0
    nis = 0.0
    for i in range(m):
        residual = error[i]
        for j in range(i + 1):
            s = dot(hp, i * n, h, j * n, n)
            if j == i:
                s += abs(s) * jitter + noise[i]
            for k in range(j):
                s -= L[i, k] * L[j, k]
            if j < i:
                L[i, j], L[j, i] = s / L[j, j], 0
                residual -= L[i, j] * white[j]
            elif s > 0.25 * noise[i]:
                L[i, i] = math.sqrt(s)
            else:
                return math.nan
        for k in range(n):
            V[i, k] = HP[i, k]
        for j in range(i):
            add_scaled(v, i * n, -L[i, j], v, j * n, n)
        inverse = H.dtype.type(1 / L[i, i])
        for k in range(n):
            V[i, k] *= inverse
        white[i] = residual * inverse
        add_scaled(delta, int64(0), white[i], v, i * n, n)
        nis += white[i] * white[i]
    return nis if dot(delta, int64(0), delta, int64(0), n) < 1e37 else math.nan


@helper
def _symmetric_product(P: Array, h: Array, out: Array) -> None:
    """out += P h from the lower triangle alone, four rows at a time: half the memory traffic."""
    n = len(h)
    whole = n - n % 4
    for i in range(0, whole, 4):
        p0, p1, p2, p3 = P[i], P[i + 1], P[i + 2], P[i + 3]
        h0, h1, h2, h3 = h[i], h[i + 1], h[i + 2], h[i + 3]
        s0 = s1 = s2 = s3 = h.dtype.type(0)
        for j in range(uint64(i)):
            a, b, c, d, x = p0[j], p1[j], p2[j], p3[j], h[j]
            s0, s1, s2, s3 = s0 + a * x, s1 + b * x, s2 + c * x, s3 + d * x
            out[j] += a * h0 + b * h1 + c * h2 + d * h3
        for k, s in enumerate((s0, s1, s2, s3)):
            row = P[i + k]
            out[i + k] += s + row[i] * h0 + row[i + 1] * h1 + row[i + 2] * h2 + row[i + 3] * h3
    for i in range(whole, n):
        add_scaled(out, int64(0), h[i], P[i], int64(0), whole)
        out[i] += dot(P[i], int64(0), h, int64(0), n)


@kernel
def dense_multiply(P: Array, pending: Array, held: int, H: Array, out: Array) -> None:
    m, n = H.shape
    out.ravel()[:] = 0
    if m == 1:
        _symmetric_product(P, H[0], out[0])
    else:
        add_product(out, 1.0, H, P)
    h, u = H.ravel(), pending.ravel()
    overlap = np.empty((m, held), H.dtype)
    for i in range(m):
        for j in range(held):
            overlap[i, j] = dot(h, i * n, u, j * n, n)
    add_product(out, -1.0, overlap, pending)


@helper
def _downdate(P: Array, V: Array, rows: int) -> None:
    """P -= VᵀV: the lower triangle is computed, then copied to the upper."""
    n = len(P)
    for top in range(0, n, _PANEL):
        end = min(top + _PANEL, n)
        add_product(P[top:end, :end], -1.0, V[:rows, top:end].T, V[:rows, :end])
        for j in range(end):
            for i in range(max(top, j + 1), end):
                P[uint64(j), uint64(i)] = P[uint64(i), uint64(j)]


@kernel
def dense_commit(P: Array, pending: Array, held: int, V: Array, q: Array) -> None:
    m, n = V.shape
    if held + m > len(pending):
        _downdate(P, pending, held)
        held = 0
    if m > len(pending):
        _downdate(P, V, m)
    else:
        for i in range(m):
            for j in range(n):
                pending[held + i, j] = V[i, j]
    for i in range(n):
        P[i, i] += q[i if len(q) > 1 else 0]


@helper
def _by_block(H: Array, order: Array) -> Array:
    arranged = np.empty(H.shape, H.dtype)
    for i in range(len(H)):
        for j in range(len(order)):
            arranged[i, j] = H[i, uint64(order[j])]
    return arranged


@kernel
def blocks_multiply(entries: Array, order: Array, sizes: Array, H: Array, out: Array) -> None:
    arranged, product = _by_block(H, order), np.zeros(H.shape, H.dtype)
    column = at = 0
    for size in sizes:
        block = entries[at : at + size * size].reshape(size, size)
        end = column + size
        add_product(product[:, column:end], 1.0, arranged[:, column:end], block)
        column, at = end, at + size * size
    for i in range(len(H)):
        for j in range(len(order)):
            out[i, uint64(order[j])] = product[i, j]


@kernel
def blocks_commit(entries: Array, order: Array, sizes: Array, V: Array, q: Array) -> None:
    arranged = _by_block(V, order)
    column = at = 0
    for size in sizes:
        block = entries[at : at + size * size].reshape(size, size)
        own = arranged[:, column : column + size]
        add_product(block, -1.0, own.T, own)
        for i in range(size):
            block[i, i] += q[order[column + i] if len(q) > 1 else 0]
        column, at = column + size, at + size * size
