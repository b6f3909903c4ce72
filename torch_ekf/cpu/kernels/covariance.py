"""Twins of `gain.condition`, and of the products and writes of `Dense` and `Blocks`."""

import math

from numba import uint64

from ...filter.covariance.dense import HELD, LOWER_ONLY
from ...filter.covariance.gain import LARGEST_STEP
from ...filter.covariance.tall import FEW_ROWS
from ..blas import (
    GEMM,
    LEFT,
    PLAIN,
    RIGHT,
    SYMM,
    SYMV,
    SYRK,
    TRANSPOSED,
    TRSM,
    UPPER,
    Integers,
    Reals,
    add_scaled,
    dot,
    fortran,
)
from ..jit import helper
from . import work as at
from .work import CHUNK, Work

_BLOCK = 8  # fewer rows go one at a time, since BLAS would first copy P
_TINY = 128  # multiply-adds that take less time than a call of BLAS
_STIFF = 1e6  # H P Hᵀ over R, beyond which a tall batch needs the tensor engine's QR


@helper
def _downdate(blas: Integers, P: Reals, V: Reals) -> None:
    """P -= VᵀV, in the lower triangle."""
    m, n = V.shape
    fortran(blas[SYRK], (UPPER, PLAIN, n, m, -1.0, V, n, 1.0, P, n))


@helper
def _dense_product(blas: Integers, P: Reals, U: Reals, H: Reals, out: Reals) -> None:
    """H (P - UᵀU), from the lower triangle."""
    m, n = H.shape
    if m >= _BLOCK:
        fortran(blas[SYMM], (LEFT, UPPER, n, m, 1.0, P, n, H, n, 0.0, out, n))
    for i in range(m):
        if m < _BLOCK:
            fortran(blas[SYMV], (UPPER, n, 1.0, P, n, H[i], 1, 0.0, out[i], 1))
        for k in range(len(U)):
            add_scaled(out[i], -dot(U[k], H[i]), U[k])


@helper
def _through_blocks(work: Work, rows: Reals, downdate: bool) -> None:
    """Block by block, V = rows P; or P -= rowsᵀ rows."""
    m, P, order, spare, gemm = len(rows), work.P, work.order, work.spare, work.blas[GEMM]
    column = entry = 0
    for size in work.sizes:
        own, block, product = order[column : column + size], P[entry:], spare[m * size :]
        column, entry = column + size, entry + size * size
        if m * size * size < _TINY:
            for i in range(m):
                for j in range(size):
                    total = 0.0
                    for k in range(size):
                        if downdate:
                            block[j * size + k] -= rows[i, own[j]] * rows[i, own[k]]
                        total += block[j * size + k] * rows[i, own[k]]
                    if not downdate:
                        work.V[i, own[j]] = total
            continue
        for i in range(m):
            for j in range(size):
                spare[uint64(i * size + j)] = rows[i, uint64(own[j])]
        if downdate:
            fortran(
                gemm,
                (
                    PLAIN,
                    TRANSPOSED,
                    size,
                    size,
                    m,
                    -1.0,
                    spare,
                    size,
                    spare,
                    size,
                    1.0,
                    block,
                    size,
                ),
            )
            continue
        fortran(
            gemm, (PLAIN, PLAIN, size, m, size, 1.0, block, size, spare, size, 0.0, product, size)
        )
        for i in range(m):
            for j in range(size):
                work.V[i, uint64(own[j])] = product[uint64(i * size + j)]


@helper
def multiply(work: Work) -> None:
    """Fill HPH. Unless the rows will go in chunks, that leaves H P in V."""
    job, H, V = work.job[0], work.H, work.V
    for start in range(0, job.rows, len(V)):
        rows = H[start : min(start + len(V), job.rows)]
        if job.dense:
            _dense_product(work.blas, work.P, work.pending[: work.marks[HELD]], rows, V)
        else:
            _through_blocks(work, rows, at.NO)
        for i in range(len(rows)):
            work.by_row[at.HPH, start + i] = dot(rows[i], V[i])


@helper
def _solve(work: Work, start: int, m: int) -> bool:
    """From H P in V, for m rows: fill L, V and WHITE, and add to DELTA. False if it fails."""
    job, H, V, L, delta = work.job[0], work.H[start:], work.V, work.L, work.by_weight[at.DELTA]
    noise, white, n, lead = (
        work.by_row[at.R, start:],
        work.by_row[at.WHITE, start:],
        len(delta),
        len(L),
    )
    jitter = 4 * (m - 1) * job.epsilon
    stiff = _STIFF if job.rows > max(n, FEW_ROWS) else math.inf
    fortran(work.blas[GEMM], (TRANSPOSED, PLAIN, m, m, n, 1.0, H, n, V, n, 0.0, L, lead))
    for i in range(m):
        if L[i, i] > stiff * noise[i]:
            return False
        L[i, i] += abs(L[i, i]) * jitter + noise[i]
        residual = work.by_row[at.INNOVATION, start + i] - (dot(H[i], delta) if start else 0.0)
        for j in range(i + 1):
            s = L[i, j]
            for k in range(j):
                s -= L[i, k] * L[j, k]
            if j < i:
                L[i, j] = s / L[j, j]
                residual -= L[i, j] * white[j]
            elif s > 0.25 * noise[i]:
                L[i, i] = math.sqrt(s)
            else:
                return False
        white[i] = residual / L[i, i]
    fortran(work.blas[TRSM], (RIGHT, UPPER, PLAIN, PLAIN, n, m, 1.0, L, lead, V, n))
    for i in range(m):
        add_scaled(delta, float(white[i]), V[i])
    return dot(delta, delta) < LARGEST_STEP


@helper
def _copy(out: Reals, source: Reals) -> None:
    for i in range(min(len(out), len(source))):
        out[i] = source[i]


@helper
def condition(work: Work) -> bool:
    """Find DELTA, and leave P as it is. Chunks are exact for a dense P, and go to a copy of it."""
    job, blas, posterior = work.job[0], work.blas, work.spare
    for j in range(work.by_weight.shape[1]):
        work.by_weight[at.DELTA, j] = 0.0
    if job.chunked:
        _copy(posterior, work.P)
        _downdate(blas, posterior, work.pending[: work.marks[HELD]])
    size = CHUNK if job.chunked else job.rows
    for start in range(0, job.rows, size):
        rows = work.H[start : min(start + size, job.rows)]
        if job.chunked:
            _dense_product(blas, posterior, work.pending[:0], rows, work.V)
        if not _solve(work, start, len(rows)):
            return False
        if job.chunked:
            _downdate(blas, posterior, work.V[: len(rows)])
    return True


@helper
def find_variances(work: Work) -> None:
    """Fill VARIANCE with the diagonal of P after the measurement."""
    job, variance = work.job[0], work.by_weight[at.VARIANCE]
    P = work.spare if job.chunked else work.P
    column = entry = 0
    for size in work.sizes:
        for j in range(size):
            variance[work.order[column + j]] = P[entry + j * (size + 1)]
        column, entry = column + size, entry + size * size
    held = work.marks[HELD]
    for i in range(0 if job.chunked else held + job.rows):
        row = work.pending[i] if i < held else work.V[i - held]
        for j in range(len(variance)):
            variance[j] -= row[j] * row[j]


@helper
def commit(work: Work) -> None:
    """P = D (P - VᵀV) D + Q, with FADE as D under forgetting."""
    job, P, pending, marks, fading = (
        work.job[0],
        work.P,
        work.pending,
        work.marks,
        work.job[0].forgetting < 1,
    )
    V, held = work.V[: job.rows], work.marks[HELD]
    if not job.dense:
        _through_blocks(work, V, at.YES)
    elif job.chunked:
        _copy(P, work.spare)
        held = 0
    else:
        queued = len(V) < min(_BLOCK, len(pending)) and not fading
        if held and not (queued and held + len(V) <= len(pending)):
            _downdate(work.blas, P, pending[:held])
            held = 0
        if queued:
            for i in range(len(V)):
                _copy(pending[held + i], V[i])
            held += len(V)
        else:
            _downdate(work.blas, P, V)
    marks[HELD], marks[LOWER_ONLY] = held, job.dense
    fade, column, entry = work.by_weight[at.FADE], 0, 0
    for size in work.sizes:
        own, block = work.order[column : column + size], P[entry:]
        for i in range(size):
            for j in range(i + 1 if fading else 0):
                block[i * size + j] *= fade[own[i]] * fade[own[j]]
                if not job.dense:  # forgetting would grow any asymmetry without bound
                    block[j * size + i] = block[i * size + j]
            block[i * (size + 1)] += work.by_weight[at.Q, own[i]]
        column, entry = column + size, entry + size * size
