"""Elementwise operators, under their ATen names and with their arguments.

At a kink, each has the slope that autograd gives it.
"""

import math
from collections.abc import Callable

from .graph import Operand, Symbols
from .program import Op

_SMALL_POWER = 16


def scaled(x: Operand, factor: float) -> Operand:
    return x if factor == 1 else x * factor


def sign(x: Symbols) -> Symbols:
    return (x > 0) - (x < 0)


def absolute(x: Symbols) -> Symbols:
    return x * sign(x)


def truth(x: Symbols) -> Symbols:
    return 1 - x.equals(0)


def truncate(x: Symbols) -> Symbols:
    return sign(x) * absolute(x).apply(Op.FLOOR)


def exp(x: Symbols) -> Symbols:
    return x.apply(Op.EXP)


def log(x: Symbols) -> Symbols:
    return x.apply(Op.LOG)


def sqrt(x: Symbols) -> Symbols:
    return x.apply(Op.SQRT)


def power(x: Operand, exponent: Operand) -> Symbols:
    if not isinstance(x, Symbols):
        assert isinstance(exponent, Symbols)
        return exponent.graph.symbols(x).apply(Op.POWER, exponent)
    if isinstance(exponent, Symbols):
        return x.apply(Op.POWER, exponent)
    if exponent in (0.5, 1):
        return x if exponent == 1 else sqrt(x)
    if exponent not in range(-_SMALL_POWER, _SMALL_POWER + 1) or exponent == 0:
        return x.apply(Op.POWER, exponent)
    if exponent < 0:
        return 1 / power(x, -exponent)
    return x * power(x, exponent - 1) if exponent % 2 else power(x * x, exponent // 2)


def _round(x: Symbols, decimals: int = 0) -> Symbols:
    """A half goes to the even neighbour."""
    if decimals:
        return _round(x * 10.0**decimals) / 10.0**decimals
    up = (x + 0.5).apply(Op.FLOOR)
    return up - (up - x).equals(0.5) * (up - 2 * (up / 2).apply(Op.FLOOR))


def _divide(a: Symbols, b: Operand, rounding_mode: str | None = None) -> Symbols:
    if rounding_mode is None:
        return a / b
    return (a / b).apply(Op.FLOOR) if rounding_mode == "floor" else truncate(a / b)


def _clamp(x: Symbols, min: Operand | None = None, max: Operand | None = None) -> Symbols:
    x = x if min is None else (x < min).choose(min, x)
    return x if max is None else (x > max).choose(max, x)


def _hardtanh(x: Symbols, min_val: float = -1, max_val: float = 1) -> Symbols:
    return (x <= min_val).choose(min_val, (x >= max_val).choose(max_val, x))


def _softplus(x: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    drive = x if beta == 1 else x * beta
    return (drive > threshold).choose(x, scaled(exp(drive).apply(Op.LOG1P), 1 / beta))


def _elu(x: Symbols, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbols:
    below = (x if input_scale == 1 else x * input_scale).apply(Op.EXPM1)
    return (x > 0).choose(scaled(x, scale), scaled(below, alpha * scale))


def _gelu(x: Symbols, approximate: str = "none") -> Symbols:
    if approximate == "tanh":
        return x * (math.sqrt(8 / math.pi) * (x + 0.044715 * power(x, 3))).apply(Op.SIGMOID)
    return x * (0.5 + 0.5 * (x * math.sqrt(0.5)).apply(Op.ERF))


def _hardsigmoid(x: Symbols) -> Symbols:
    return _hardtanh(x + 3, 0, 6) / 6


def _nan_to_num(
    x: Symbols, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Symbols:
    """Without a value for an infinity, which would depend on the dtype, it stays."""
    for infinity, value in ((math.inf, posinf), (-math.inf, neginf)):
        x = x if value is None else x.equals(infinity).choose(value, x)
    return x.equals(x).choose(x, nan or 0)


def _asinh(x: Symbols) -> Symbols:
    side = 1 - 2 * (x < 0)
    return side * (side * x + x * x / (1 + sqrt(1 + x * x))).apply(Op.LOG1P)


def _plain(op: Op) -> Callable[..., Symbols]:
    return lambda x, other=None: x.apply(op, other)


FORMULAS: dict[str, Callable[..., Symbols]] = {
    "add": lambda a, b, alpha=1: a + scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - scaled(a, alpha),
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - b * (a / b).apply(Op.FLOOR),
    "fmod": lambda a, b: a - b * truncate(a / b),
    "addcmul": lambda x, a, b, value=1: x + scaled(a * b, value),
    "addcdiv": lambda x, a, b, value=1: x + scaled(a / b, value),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "abs": absolute,
    "sign": sign,
    "sgn": sign,
    "floor": _plain(Op.FLOOR),
    "ceil": lambda x: -(-x).apply(Op.FLOOR),
    "trunc": truncate,
    "round": _round,
    "frac": lambda x: x - truncate(x),
    "pow": power,
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp": exp,
    "exp2": lambda x: exp(x * math.log(2)),
    "expm1": _plain(Op.EXPM1),
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "log1p": _plain(Op.LOG1P),
    "logaddexp": lambda a, b: a + _softplus(b - a, threshold=40),
    "sin": _plain(Op.SIN),
    "cos": _plain(Op.COS),
    "tan": lambda x: x.apply(Op.SIN) / x.apply(Op.COS),
    "asin": lambda x: x.apply(Op.ATAN2, sqrt((1 - x) * (1 + x))),
    "acos": lambda x: sqrt((1 - x) * (1 + x)).apply(Op.ATAN2, x),
    "atan": lambda x: x.apply(Op.ATAN2, 1),
    "atan2": _plain(Op.ATAN2),
    "sinh": lambda x: (x.apply(Op.EXPM1) - (-x).apply(Op.EXPM1)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "asinh": _asinh,
    "acosh": lambda x: log(x + sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: (x.apply(Op.LOG1P) - (-x).apply(Op.LOG1P)) / 2,
    "erf": _plain(Op.ERF),
    "erfc": lambda x: 1 - x.apply(Op.ERF),
    "tanh": _plain(Op.TANH),
    "sigmoid": _plain(Op.SIGMOID),
    "relu": lambda x: x.apply(Op.RECTIFY, 0),
    "leaky_relu": lambda x, negative_slope=0.01: x.apply(Op.RECTIFY, negative_slope),
    "_prelu_kernel": lambda x, weight: (x > 0).choose(x, weight * x),
    "threshold": lambda x, threshold, value: (x <= threshold).choose(value, x),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "silu": lambda x: x * x.apply(Op.SIGMOID),
    "mish": lambda x: x * _softplus(x).apply(Op.TANH),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: -_softplus(-x, threshold=40),
    "hardtanh": _hardtanh,
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda x: x * _hardsigmoid(x),
    "hardshrink": lambda x, lambd=0.5: x * (absolute(x) > lambd),
    "softshrink": lambda x, lambd=0.5: (x - lambd * sign(x)) * (absolute(x) > lambd),
    "maximum": _plain(Op.MAXIMUM),
    "minimum": lambda a, b: -(-a).apply(Op.MAXIMUM, -b),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "where": lambda condition, a, b: condition.choose(a, b),
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    "nan_to_num": _nan_to_num,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: 1 - a.equals(b),
    "isnan": lambda x: 1 - x.equals(x),
    "isinf": lambda x: absolute(x).equals(math.inf),
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda a, b: truth(a * b),
    "logical_or": lambda a, b: truth(a * a + b * b),
    "logical_xor": lambda a, b: 1 - truth(a).equals(truth(b)),
}
