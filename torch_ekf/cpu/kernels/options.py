"""The parts of a step that only some settings need, so that only those compile them."""

import math

from numba import uint64

from ...filter.bounds import CLEARANCE
from ...filter.covariance.dense import HELD
from ...filter.state import INDEX
from ...filter.step import FORGETTING_CEILING
from ..blas import GEMM, PLAIN, TRANSPOSED, fortran
from ..jit import helper, routine
from . import work as at
from .work import Work

_TINY = 128  # multiply-adds that take less time than a call of BLAS


@routine
def through_blocks(work: Work, downdate: int) -> None:
    """Block by block, V = H P; or P -= VᵀV."""
    m, P, spare, gemm = work.job[0].rows, work.P, work.spare, work.blas[GEMM]
    rows, column, entry = work.V if downdate else work.H, 0, 0
    for size in work.sizes:
        own, block, product = work.order[column : column + size], P[entry:], spare[m * size :]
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
        n = size
        if downdate:
            fortran(gemm, (PLAIN, TRANSPOSED, n, n, m, -1.0, spare, n, spare, n, 1.0, block, n))
            continue
        fortran(gemm, (PLAIN, PLAIN, n, m, n, 1.0, block, n, spare, n, 0.0, product, n))
        for i in range(m):
            for j in range(size):
                work.V[i, uint64(own[j])] = product[uint64(i * size + j)]


@routine
def add_prior(work: Work, _: int) -> None:
    """The rows of `weight_decay`."""
    job, H, n = work.job[0], work.H, work.H.shape[1]
    count = min(job.samples, n)
    root = math.sqrt(job.weight_decay * job.good / work.tables.shape[2] * n / count)
    for i in range(count):
        row, place = job.used + i, (i + work.ledger[INDEX] * count) % n
        for j in range(n):
            H[row, j] = root if j == place else 0.0
        work.by_row[at.INNOVATION, row] = -root * work.by_weight[at.W, place]
        work.by_row[at.R, row] = 1.0
    job.rows = job.used + count


@routine
def find_variances(work: Work, _: int) -> None:
    """Fill VARIANCE with the diagonal of P after the measurement."""
    job, variance, held = work.job[0], work.by_weight[at.VARIANCE], work.marks[HELD]
    P, column, entry = work.spare if job.chunked else work.P, 0, 0
    for size in work.sizes:
        for j in range(size):
            variance[work.order[column + j]] = P[entry + j * (size + 1)]
        column, entry = column + size, entry + size * size
    for i in range(0 if job.chunked else held + job.rows):
        row = work.pending[i] if i < held else work.V[i - held]
        for j in range(len(variance)):
            variance[j] -= row[j] * row[j]


@routine
def forget(work: Work, _: int) -> None:
    """P = D P D. That would grow any asymmetry without bound, so none is left."""
    job, fade, column, entry = work.job[0], work.by_weight[at.FADE], 0, 0
    for j in range(len(fade)):
        room = FORGETTING_CEILING * work.p0[j] / abs(work.by_weight[at.VARIANCE, j])
        fade[j] = math.sqrt(min(room, 1 / job.forgetting))
    for size in work.sizes:
        own, block = work.order[column : column + size], work.P[entry:]
        for i in range(size):
            for j in range(i + 1):
                block[i * size + j] *= fade[own[i]] * fade[own[j]]
                if not job.dense:
                    block[j * size + i] = block[i * size + j]
        column, entry = column + size, entry + size * size


@helper
def _slack(w: float, limit: float) -> float:
    return min(max(1 - abs(w) / limit, CLEARANCE), 1.0)


@routine
def bound(work: Work, moving: int) -> None:
    """As `filter.bounds`: H by v in place of w; or, once `moving`, DELTA of w in place of v."""
    job, w, delta = work.job[0], work.by_weight[at.W], work.by_weight[at.DELTA]
    limit = job.weight_limit
    for j in range(len(w)):
        slack, edge = _slack(w[j], limit), limit * (1 - CLEARANCE)
        for i in range(0 if moving else job.used):
            work.H[i, j] *= slack * slack
        if moving and delta[j]:
            v = w[j] / slack + delta[j]
            delta[j] = min(max(v / (1 + abs(v) / limit), -edge), edge) - w[j]
