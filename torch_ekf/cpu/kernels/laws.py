"""The kinds of built-in schedule. `cpu.laws` says what each law's a, b, c and d are."""

from ..jit import helper
from .work import Law

CONSTANT, ANNEALED, DECAYING = range(3)
INNOVATION, RECENT_ERROR, LABEL, LYAPUNOV, ROBUST = range(3, 8)
ERROR_SCALED, MAX_LIKELIHOOD, DRIFT, LABEL_DRIFT = range(8, 12)


@helper
def by_the_clock(law: Law, index: int) -> float:
    if law.kind == ANNEALED:
        done = min(index / law.c, 1.0)
        if law.d:
            return (1 - done) * law.a + done * law.b
        return law.a ** (1 - done) * law.b**done
    return law.a / (index + 1) if law.kind == DECAYING else law.a
