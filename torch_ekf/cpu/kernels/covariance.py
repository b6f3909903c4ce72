"""Twins of `gain.condition`, and of the products and writes of `Dense` and `Blocks`."""

import math

from numba import int64, uint64

from ...filter.covariance.dense import EXTENT, HELD, TRIANGLE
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
    UNTHREADED,
    UPPER,
    Reals,
    add_scaled,
    dot,
    fortran,
)
from ..jit import call, helper
from . import work as at
from .work import Work

_BLOCK = 8  # fewer rows are held back, and do not pay for BLAS's copy of P
_CHUNK = 32  # a tall batch meets P this many rows at a time, or half as many by panels
_PANEL = 24
_STIFF = 1e6  # H P Hᵀ over R, beyond which a tall batch needs the tensor engine's QR


@helper
def _downdate(work: Work, P: Reals, V: Reals, panels: bool) -> None:
    """P -= VᵀV, in the lower triangle at least."""
    (m, n), blas = V.shape, work.blas
    if not (panels or V.size <= work.job[0].most_in_panels):
        fortran(blas[SYRK], (UPPER, PLAIN, n, m, -1.0, V, n, 1.0, P, n))
        return
    for top in range(0, n, _PANEL):
        h, panel = min(_PANEL, n - top), P[top * n :]
        product = (PLAIN, TRANSPOSED, top + h, h, m, -1.0, V, n, V[0, top:], n, 1.0, panel, n)
        fortran(blas[GEMM], product)


@helper
def _by_panels(gemm: int, P: Reals, H: Reals, out: Reals) -> None:
    """H P. A panel is some rows as far as the diagonal, and stands for its mirror image too."""
    m, n = H.shape
    for top in range(0, n, _PANEL):
        h, panel = min(_PANEL, n - top), P[top * n :]
        for i in range(h):
            for j in range(i):
                panel[uint64(j * n + top + i)] = panel[uint64(i * n + top + j)]
        fortran(gemm, (TRANSPOSED, PLAIN, h, m, top + h, 1.0, panel, n, H, n, 0.0, out[0, top:], n))
        fortran(gemm, (PLAIN, PLAIN, top, m, h, 1.0, panel, n, H[0, top:], n, 1.0, out, n))


@helper
def _dense_product(work: Work, P: Reals, U: Reals, H: Reals) -> None:
    """V = H (P - UᵀU), from the lower triangle."""
    (m, n), blas, out, most = H.shape, work.blas, work.V, work.job[0].most_in_panels
    panels = m > 1 and most > 0 and (m < _BLOCK or H.size <= most)
    if panels:
        _by_panels(blas[GEMM], P, H, out)
    elif m >= _BLOCK:
        fortran(blas[SYMM], (LEFT, UPPER, n, m, 1.0, P, n, H, n, 0.0, out, n))
    for i in range(m):
        if m < _BLOCK and not panels:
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
            _dense_product(work, work.P, work.pending[: work.marks[HELD]], rows)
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
    large = m * n > job.most_in_panels
    if large:
        fortran(work.blas[TRSM], (RIGHT, UPPER, PLAIN, PLAIN, n, m, 1.0, L, lead, V, n))
    for i in range(m):
        if not large:
            scale = 1 / L[i, i]
            fortran(
                work.blas[GEMM], (PLAIN, PLAIN, n, 1, i, -scale, V, n, L[i], lead, scale, V[i], n)
            )
        add_scaled(delta, float(white[i]), V[i])
    return dot(delta, delta) < LARGEST_STEP


@helper
def _copy(out: Reals, source: Reals) -> None:
    for i in range(min(len(out), len(source))):
        out[i] = source[i]


@helper
def condition(work: Work) -> bool:
    """Find DELTA, and leave P as it is. Chunks are exact for a dense P, and go to a copy of it."""
    job, posterior = work.job[0], work.spare
    for j in range(work.by_weight.shape[1]):
        work.by_weight[at.DELTA, j] = 0.0
    if job.chunked:
        _copy(posterior, work.P)
        _downdate(work, posterior, work.pending[: work.marks[HELD]], at.NO)
    chunk = _CHUNK if _CHUNK * work.H.shape[1] > job.most_in_panels else _CHUNK // 2
    size = chunk if job.chunked else job.rows
    for start in range(0, job.rows, size):
        rows = work.H[start : min(start + size, job.rows)]
        if job.chunked:
            _dense_product(work, posterior, work.pending[:0], rows)
        if not _solve(work, start, len(rows)):
            return False
        if job.chunked:
            _downdate(work, posterior, work.V[: len(rows)], at.NO)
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
        # Each held row costs every step a pass over it, and saves a share of a pass over P.
        room = min(len(pending), int64(math.sqrt(V.shape[1])))
        queued = len(V) < min(_BLOCK, room) and not job.forget
        if held and not (queued and held + len(V) <= room):
            # Nobody has set BLAS's threads for a tiny step, and panels are too small to wake them.
            _downdate(work, P, pending[:held], len(P) < UNTHREADED)
            held = 0
        if queued:
            for i in range(len(V)):
                _copy(pending[held + i], V[i])
            held += len(V)
        else:
            _downdate(work, P, V, at.NO)
    marks[HELD], marks[EXTENT] = held, TRIANGLE
    if job.forget:
        call(job.forget, (work, int64(0)))
    column = entry = 0
    for size in work.sizes:
        for i in range(size):
            P[entry + i * (size + 1)] += work.by_weight[at.Q, work.order[column + i]]
        column, entry = column + size, entry + size * size
