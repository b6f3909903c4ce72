"""Twins of `gain.condition`, and of the products and writes of `Dense` and `Blocks`."""

import math

from numba import int64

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
from ..jit import call, helper
from . import work as at
from .work import CHUNK, Work

_BLOCK = 8  # fewer rows go one at a time, since BLAS would first copy P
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
def multiply(work: Work) -> None:
    """Fill HPH. Unless the rows will go in chunks, that leaves H P in V."""
    job, H, V = work.job[0], work.H, work.V
    for start in range(0, job.rows, len(V)):
        rows = H[start : min(start + len(V), job.rows)]
        if job.dense:
            _dense_product(work.blas, work.P, work.pending[: work.marks[HELD]], rows, V)
        else:
            call(job.through_blocks, (work, int64(0)))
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
def commit(work: Work) -> None:
    """P = D (P - VᵀV) D + Q, where D is from forgetting."""
    job, P, pending, marks = work.job[0], work.P, work.pending, work.marks
    V, held = work.V[: job.rows], work.marks[HELD]
    if not job.dense:
        call(job.through_blocks, (work, int64(1)))
    elif job.chunked:
        _copy(P, work.spare)
        held = 0
    else:
        queued = len(V) < min(_BLOCK, len(pending)) and not job.forget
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
    if job.forget:
        call(job.forget, (work, int64(0)))
    column = entry = 0
    for size in work.sizes:
        for i in range(size):
            P[entry + i * (size + 1)] += work.by_weight[at.Q, work.order[column + i]]
        column, entry = column + size, entry + size * size
