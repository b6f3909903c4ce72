"""The tape's elementwise functions. Each gives its value, and its slopes by both arguments."""

import math

import numpy as np

from ...jacobian.tape.program import Op
from ..jit import helper
from .packs import Pack, nearest, root, spread, two_to_the, where

# Taylor's series of (exp(r) - 1) / r, exact to rounding for |r| up to log(2) / 2.
_SERIES = np.array([1 / math.factorial(k) for k in range(13, 0, -1)])
# log(2) in two parts. The first is so short that its product with a whole number is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
_LOG2_E, _ERF_SLOPE = 1 / math.log(2), 2 / math.sqrt(math.pi)


@helper
def _exponential(op: int, a: Pack) -> tuple[Pack, Pack]:
    """exp(x) = 2^k (1 + rest). Keeping the two apart keeps tanh accurate near zero."""
    x = a * (2.0 if op == Op.TANH else -1.0 if op == Op.SIGMOID else 1.0)
    low, high = x < -708.0, spread(709.4) < x
    x = where(low, -708.0, where(high, 709.4, x))
    k = nearest(x * _LOG2_E)
    r, rest = x - k * _LOG2_HIGH - k * _LOG2_LOW, spread(0.0)
    for i in range(len(_SERIES)):
        rest = (rest + _SERIES[i]) * r
    scale = two_to_the(k)
    if op == Op.TANH:
        less_one = scale * rest + (scale - 1.0)
        y = less_one / (less_one + 2.0)
        return y, 1.0 - y * y
    y = where(low, 0.0, where(high, math.inf, scale * rest + scale))
    if op == Op.EXP:
        return y, y
    y = 1.0 / (1.0 + y)
    return y, y * (1.0 - y)


@helper
def of_packs(op: int, a: Pack, b: Pack) -> tuple[Pack, Pack, Pack]:
    one = spread(1.0)
    y, by_a, by_b = a, one, one
    if op == Op.ADD:
        y = a + b
    elif op == Op.MULTIPLY:
        y, by_a, by_b = a * b, b, a
    elif op >= Op.EXP:
        y, by_a = _exponential(op, a)
    elif op == Op.SUBTRACT:
        y, by_b = a - b, spread(-1.0)
    elif op == Op.DIVIDE:
        y, by_a = a / b, one / b
        by_b = y * by_a * -1.0
    elif op == Op.RECTIFY:
        by_a = where(spread(0.0) < a, one, b)
        y = where(by_a, a * by_a, where(a == a, 0.0, a))
    elif op == Op.LESS:
        y = a < b
    elif op == Op.EQUAL:
        y = a == b
    elif op == Op.KEEP:
        y, by_a = where(b, a, 0.0), where(b, one, 0.0)
    elif op == Op.MAXIMUM:
        y, by_a = where(a < b, b, where(b == b, a, b)), (b < a) + (a == b) * 0.5
        by_b = one - by_a
    elif op == Op.SQRT:
        y = root(a)
        by_a = 0.5 / y
    return y, by_a, by_b


@helper
def of_scalars(op: int, a: float, b: float) -> tuple[float, float, float]:
    if op == Op.LOG:
        return math.log(a), 1 / a, 0.0
    if op == Op.LOG1P:
        return math.log1p(a), 1 / (1 + a), 0.0
    if op == Op.EXPM1:
        y = math.expm1(a)
        return y, y + 1, 0.0
    if op == Op.SIN:
        return math.sin(a), math.cos(a), 0.0
    if op == Op.COS:
        return math.cos(a), -math.sin(a), 0.0
    if op == Op.ERF:
        return math.erf(a), _ERF_SLOPE * math.exp(-a * a), 0.0
    if op == Op.ATAN2:
        size = a * a + b * b
        return math.atan2(a, b), b / size if size else 0.0, -a / size if size else 0.0
    if op == Op.POWER:
        y = a**b
        return y, b * a ** (b - 1) if b else 0.0, y * math.log(a) if a or b < 0 else 0.0
    return np.floor(a), 0.0, 0.0
