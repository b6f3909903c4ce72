"""What `predict` needs, on arrays. It needs no kernels of its own, so it adds no compile time."""

import numpy as np
from scipy.linalg import get_blas_funcs

from ..filter.covariance.dense import Dense
from ..jacobian.streams import LARGEST_BELIEF, Carried
from . import blas
from .arrays import doubles
from .tape import TapedModel
from .tape.table import Doubles


def variances(P: Dense, H: blas.Reals) -> blas.Reals:
    """The diagonal of H P Hᵀ, from the lower triangle: mirroring it would cost many steps."""
    upper, held = P.lower.numpy().T, P.pending.numpy()[: P.held]
    symv, symm = get_blas_funcs(("symv", "symm"), (upper,))
    work = len(H) * upper.size
    before = blas.use_threads(blas.threads_for(work)) if work > blas.UNTHREADED else []
    try:
        HP = symv(1.0, upper, H[0]) if len(H) == 1 else symm(1.0, upper, H.T).T
    finally:
        blas.restore_threads(before)
    if len(held):  # einsum, since NumPy's BLAS would wake a third pool of threads
        HP = HP - np.einsum("rk,kn->rn", np.einsum("rn,kn->rk", H, held), held)
    return (H * HP).sum(1)


def free_run(taped: TapedModel, carried: Carried, u: Doubles) -> tuple[Doubles, Doubles] | None:
    """Move RTRL streams on through (time, streams, inputs). Gives the outputs and their rows.

    None, with the streams as they were, if an input is missing or a stream blows up.
    """
    belief, states = carried.belief, taped.states
    state, D = None if carried.fresh else doubles(belief.state), doubles(belief.sensitivity)
    values = np.empty((*u.shape[:2], states + taped.outputs))
    total = np.empty((*values.shape, D.shape[2]))
    with np.errstate(all="ignore"):
        for t, now in enumerate(u):
            values[t], by_state, direct = taped.linearize(state, now)
            np.add(direct, by_state @ D, out=total[t])
            state, D = np.ascontiguousarray(values[t, :, :states]), total[t, :, :states]
        size = np.square(values).sum() + np.square(total).sum() + 0 * u.sum()
    if not size < LARGEST_BELIEF:
        return None
    belief.state.numpy()[:], belief.sensitivity.numpy()[:] = state, D
    carried.time[0] += len(u)
    return values[..., states:], total[:, :, states:]
