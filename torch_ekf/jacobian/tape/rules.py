"""Operators that join many scalars, under their ATen names and with their arguments.

A rule may leave out an operator's later results, which only its backward pass reads.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .formulas import FORMULAS, absolute, exp, log, power, scaled, sqrt, truth
from .graph import Numbers, Symbols
from .program import ZERO, Op, Untraceable

Axes: TypeAlias = int | Sequence[int] | None
Rule: TypeAlias = Callable[..., Symbols | tuple[Symbols, ...]]


def _stack(parts: Sequence[Symbols], axis: int = 0) -> Symbols:
    return parts[0].holding(np.stack([part.numbers for part in parts], axis))


def _last(x: Symbols, dim: Axes) -> Symbols:
    """With these axes, or all, as one last axis. A result gets its true shape when it is stored."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    if not x.ndim:
        return x.reshape(1)
    moved = x.move(axes, range(-len(axes), 0))
    kept = moved.shape[: x.ndim - len(axes)]
    return moved.reshape(*kept, math.prod(moved.shape[len(kept) :]))


def _reduction(reduce: Callable[[Symbols], Symbols]) -> Rule:
    return lambda x, dim=None, keepdim=False, dtype=None: reduce(_last(x, dim))


def _sum(x: Symbols) -> Symbols:
    return x.fold(Op.ADD)


def _mean(x: Symbols) -> Symbols:
    return _sum(x) / x.shape[-1]


def _peak(x: Symbols) -> Symbols:
    return x.fold(Op.MAXIMUM).detach()[..., None]


def _largest(x: Symbols) -> Symbols:
    """Equal elements share the slope."""
    ties = x.equals(_peak(x))
    return _sum(x.keep(ties)) / _sum(ties)


def _first_largest(x: Symbols) -> tuple[Symbols, Symbols]:
    """The value and its index. The first of equal elements takes the slope."""
    peak, size = _peak(x), x.shape[-1]
    countdown = x.graph.constants(np.arange(size, 0, -1))
    first = countdown.keep(x.equals(peak)).fold(Op.MAXIMUM)
    chosen = countdown.equals(first[..., None])
    return _sum(x.keep(chosen)) / _sum(chosen), size - first


def _max(x: Symbols, dim: int | None = None, keepdim: bool = False) -> tuple[Symbols, ...]:
    return (_largest(_last(x, None)),) if dim is None else _first_largest(_last(x, dim))


def _min(x: Symbols, dim: int | None = None, keepdim: bool = False) -> tuple[Symbols, ...]:
    value, *index = _max(-x, dim)
    return -value, *index


def _root(x: Symbols, order: float = 2) -> Symbols:
    """The slope of a norm or a deviation is zero at zero."""
    return power(x.keep(truth(x)), 1 / order)


def _variance(
    x: Symbols, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> Symbols:
    x = _last(x, dim)
    count = x.shape[-1] - (1 if correction is None else correction)
    return _sum(power(x - _mean(x)[..., None], 2)) / max(count, 0)


def _norm(
    x: Symbols, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: object = None
) -> Symbols:
    x = _last(x, dim)
    if math.isinf(ord):
        return _largest(absolute(x)) if ord > 0 else -_largest(-absolute(x))
    if ord == 0:
        return _sum(truth(x))
    return _root(_sum(power(x if ord == 2 else absolute(x), ord)), ord)


def _log_sum_exp(x: Symbols) -> Symbols:
    return log(_sum(exp(x - _peak(x)))) + _peak(x)[..., 0]


def _softmax(x: Symbols) -> Symbols:
    grown = exp(x - _peak(x))
    return grown / _sum(grown)[..., None]


def _along(function: Callable[[Symbols], Symbols]) -> Rule:
    def rule(x: Symbols, dim: int, half_to_float: bool = False, dtype: object = None) -> Symbols:
        return function(x.move(dim, -1)).move(-1, dim)

    return rule


def _running(op: Op) -> Rule:
    def scan(x: Symbols) -> Symbols:
        parts = [x[..., 0]]
        for i in range(1, x.shape[-1]):
            parts.append(parts[-1].apply(op, x[..., i]))
        return _stack(parts, -1)

    return _along(scan)


def _standardize(x: Symbols, eps: float) -> Symbols:
    centred = x - _mean(x)[..., None]
    return centred * (1 / sqrt(_mean(centred * centred) + eps))[..., None]


def _affine(x: Symbols, weight: Symbols | None, bias: Symbols | None) -> Symbols:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _layer_norm(
    x: Symbols, shape: Sequence[int], weight: Symbols | None, bias: Symbols | None, eps: float
) -> Symbols:
    normal = _standardize(_last(x, range(-len(shape), 0)), eps)
    return _affine(normal.reshape(*x.shape), weight, bias)


def _group_norm(
    x: Symbols, weight: Symbols | None, bias: Symbols | None, *sizes_and_eps: float
) -> Symbols:
    *_, groups, eps = sizes_and_eps
    normal = _standardize(x.reshape(x.shape[0], int(groups), -1), eps).reshape(*x.shape)
    return _affine(normal.move(1, -1), weight, bias).move(-1, 1)


def _batch_norm(
    x: Symbols,
    weight: Symbols | None,
    bias: Symbols | None,
    mean: Symbols | None,
    variance: Symbols | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Symbols:
    if mean is None or variance is None:  # InstanceNorm comes here with each sample as channels
        channels = x.move(1, 0)
        normal = _standardize(channels.reshape(x.shape[1], -1), eps).reshape(*channels.shape)
        return _affine(normal.move(0, -1), weight, bias).move(-1, 1)
    if training:
        raise Untraceable("A normalization layer updates its statistics as it runs.")
    return _affine((x.move(1, -1) - mean) / sqrt(variance + eps), weight, bias).move(-1, 1)


def _weight_norm(v: Symbols, g: Symbols, dim: int = 0) -> Symbols:
    rows = v.move(dim, 0).reshape(v.shape[dim], -1)
    return v * (g / _norm(rows, dim=1).reshape(*g.shape))


def _batched(a: Symbols, b: Symbols) -> Symbols:
    return _stack([a[i] @ b[i] for i in range(a.shape[0])])


def _plus(product: Callable[[Symbols, Symbols], Symbols]) -> Rule:
    def rule(bias: Symbols, a: Symbols, b: Symbols, beta: float = 1, alpha: float = 1) -> Symbols:
        out = a.graph.symbols(scaled(product(a, b), alpha))
        return out + scaled(bias, beta) if beta else out

    return rule


def _windows(
    x: Symbols,
    size: Sequence[int],
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    fill: int,
) -> Numbers:
    """(..., *positions) as (..., *fewer positions, *size)."""
    axes = len(size)
    stride, padding, dilation = ([*s] * (axes // len(s)) for s in (stride, padding, dilation))
    margins = [(0, 0)] * (x.ndim - axes) + [(p, p) for p in padding]
    spans = [d * (k - 1) + 1 for k, d in zip(size, dilation, strict=True)]
    padded = np.pad(x.numbers, margins, constant_values=fill)
    every = sliding_window_view(padded, spans, tuple(range(-axes, 0)))
    steps = [1] * (x.ndim - axes) + [*stride, *dilation]
    return every[tuple(slice(None, None, step) for step in steps)]


def _convolution(
    x: Symbols,
    weight: Symbols,
    bias: Symbols | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Symbols:
    if transposed:
        raise Untraceable("The model has a transposed convolution, which the tape lacks.")
    windows = _windows(x, weight.shape[2:], stride, padding, dilation, ZERO)
    patches = x.holding(windows).move(1, x.ndim - 1)
    filters = weight.reshape(groups, weight.shape[0] // groups, -1)
    rows = patches.reshape(-1, groups, filters.shape[2])
    out = _batched(rows.move(1, 0), filters.move(2, 1)).move(0, 1)
    return _affine(out.reshape(*patches.shape[: x.ndim - 1], -1), None, bias).move(-1, 1)


def _max_pool(
    x: Symbols,
    size: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilation: Sequence[int] = (1,),
    ceil_mode: bool = False,
) -> Symbols:
    if ceil_mode:
        raise Untraceable("The model pools with ceil_mode, which the tape lacks.")
    size, low = [*size] * (2 // len(size)), x.graph.pool.constant(-math.inf)
    windows = x.holding(_windows(x, size, stride or size, padding, dilation, low))
    return _first_largest(_last(windows, (-2, -1)))[0]


def _average_pool(
    x: Symbols,
    size: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Symbols:
    if ceil_mode:
        raise Untraceable("The model pools with ceil_mode, which the tape lacks.")
    size = [*size] * (2 // len(size))
    ones = x.holding(np.ones(x.shape[-2:], np.int64))
    windows, inside = (_windows(v, size, stride or size, padding, (1,), ZERO) for v in (x, ones))
    count = math.prod(size) if count_include_pad else x.graph.constants(inside.sum((-2, -1)))
    return _sum(_last(x.holding(windows), (-2, -1))) / (divisor_override or count)


def _one_hot(index: Symbols, size: int) -> Symbols:
    """NaN for an index out of range."""
    index.graph.looks_up = True
    hot = index[..., None].equals(index.graph.constants(np.arange(size)))
    return hot / _sum(hot)[..., None]


def _embedding(
    weight: Symbols,
    indices: Symbols,
    padding_idx: int = -1,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Symbols:
    if scale_grad_by_freq:
        raise Untraceable("An embedding scales its gradient by counts over the batch.")
    hot = _one_hot(indices.reshape(-1), weight.shape[0])
    if padding_idx < 0:
        return hot @ weight
    trained = hot.graph.constants(np.arange(weight.shape[0]) != padding_idx)
    return (hot * trained) @ weight + hot[:, padding_idx, None] * weight[padding_idx].detach()


def _index(x: Symbols, indices: Sequence[Symbols | None]) -> Symbols:
    if len(indices) != 1 or indices[0] is None:
        raise Untraceable("The model indexes a later axis of a tensor by its data.")
    wrapped = indices[0] + (indices[0] < 0) * x.shape[0]
    return _embedding(x.reshape(x.shape[0], -1), wrapped)


def _gather(x: Symbols, dim: int, index: Symbols, sparse_grad: bool = False) -> Symbols:
    rows, picks = x.move(dim, -1), index.move(dim, -1)
    rows = rows[tuple(map(slice, picks.shape[:-1]))]
    return _sum(rows[..., None, :] * _one_hot(picks, x.shape[dim])).move(-1, dim)


def _index_select(x: Symbols, dim: int, index: Symbols) -> Symbols:
    rows = x.move(dim, 0)
    return _index(rows, [index]).reshape(-1, *rows.shape[1:]).move(0, dim)


def _solve(A: Symbols, B: Symbols, left: bool = True, check_errors: bool = False) -> Symbols:
    """Gauss-Jordan elimination. A row swap is a choice, so that each sample has its own pivots."""
    if not left:
        return _solve(A.move(-1, -2), B.move(-1, -2)).move(-1, -2)
    B = B[..., None] if B.ndim == 1 or B.shape == A.shape[:-1] else B
    size, batch = A.shape[-1], np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    both = [np.broadcast_to(M.numbers, (*batch, *M.shape[-2:])) for M in (A, B)]
    rows = [*map(A.holding, np.moveaxis(np.concatenate(both, -1), -2, 0))]
    for k in range(size):  # each round drops the first column
        for i in range(k + 1, size):
            swap = absolute(rows[k][..., :1]) < absolute(rows[i][..., :1])
            rows[k], rows[i] = swap.choose(rows[i], rows[k]), swap.choose(rows[k], rows[i])
        pivot = rows[k][..., 1:] / rows[k][..., :1]
        rows = [pivot if i == k else r[..., 1:] - r[..., :1] * pivot for i, r in enumerate(rows)]
    return _stack(rows, -2)


def _invert(A: Symbols, check_errors: bool = False) -> Symbols:
    return _solve(A, A.graph.constants(np.broadcast_to(np.eye(A.shape[-1]), A.shape)))


def _trilinear(a: Symbols, b: Symbols, c: Symbols, *axes: Sequence[int]) -> Symbols:
    """`nn.Bilinear`. `axes` are those to add to each factor, and then those to sum."""
    a, b, c = (
        x.holding(np.expand_dims(x.numbers, tuple(new)))
        for x, new in zip((a, b, c), axes, strict=False)
    )
    return _sum(_last(a * b * c, axes[3]))


def _distances(a: Symbols, b: Symbols, p: float = 2, mode: int | None = None) -> Symbols:
    return _norm(a[..., None, :] - b[..., None, :, :], p, -1)


def _put(
    x: Symbols, indices: Sequence[Symbols], value: Symbols, accumulate: bool = False
) -> Symbols:
    """`x[mask] = value`, for one value."""
    mask = indices[0].reshape(*indices[0].shape, *[1] * (x.ndim - indices[0].ndim))
    return mask.choose(x + value if accumulate else value, x)


def _glu(x: Symbols, dim: int = -1) -> Symbols:
    value, gate = map(x.holding, np.split(x.numbers, 2, dim))
    return value * gate.apply(Op.SIGMOID)


RULES: dict[str, Rule] = {
    **FORMULAS,
    "clone": lambda x, memory_format=None: x,
    "_to_copy": lambda x, **options: x,  # a change of dtype is applied when a result is stored
    "copy": lambda x, source, non_blocking=False: source,
    "fill": lambda x, value: x.graph.symbols(value),
    "zero": lambda x: x.graph.symbols(0),
    "mm": lambda a, b: a @ b,
    "mv": lambda a, b: a @ b[:, None],
    "dot": lambda a, b: a[None] @ b[:, None],
    "bmm": _batched,
    "addmm": _plus(lambda a, b: a @ b),
    "addmv": _plus(lambda a, b: (a @ b[:, None])[:, 0]),
    "baddbmm": _plus(_batched),
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _invert,
    "_linalg_check_errors": lambda *arguments, **options: (),  # a singular matrix gives NaN
    "_trilinear": _trilinear,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "sum": _reduction(_sum),
    "mean": _reduction(_mean),
    "prod": _reduction(lambda x: x.fold(Op.MULTIPLY)),
    "amax": _reduction(_largest),
    "amin": _reduction(lambda x: -_largest(-x)),
    "argmax": _reduction(lambda x: _first_largest(x)[1]),
    "argmin": _reduction(lambda x: _first_largest(-x)[1]),
    "any": _reduction(lambda x: _sum(truth(x))),
    "all": _reduction(lambda x: truth(x).fold(Op.MULTIPLY)),
    "logsumexp": _reduction(_log_sum_exp),
    "max": _max,
    "min": _min,
    "var": _variance,
    "std": lambda *arguments, **options: _root(_variance(*arguments, **options)),
    "linalg_vector_norm": _norm,
    "norm": _norm,
    "cumsum": _running(Op.ADD),
    "cumprod": _running(Op.MULTIPLY),
    "_softmax": _along(_softmax),
    "_log_softmax": _along(lambda x: x - _log_sum_exp(x)[..., None]),
    "glu": _glu,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "native_batch_norm": _batch_norm,
    "_weight_norm_interface": _weight_norm,
    "convolution": _convolution,
    "max_pool2d_with_indices": _max_pool,
    "avg_pool2d": _average_pool,
    "embedding": _embedding,
    "index": _index,
    "index_select": _index_select,
    "index_put": _put,
    "gather": _gather,
}
