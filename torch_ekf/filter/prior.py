"""The default prior of the weights that carry the targets' units, taken from the first errors.

An output is linear in the weights of its own last layer, so a wide prior is safe there. A narrow
one holds them back for as long as R takes the misfit for noise.
"""

import torch
from torch import Tensor

from .rows import Screened, along
from .weights import Weights

_WIDTH = 100  # times the variance that would just explain the first errors
_LAST_LAYER = 10  # times p0 and the variance of the targets
_USUAL = 9  # standardised targets have smaller squares


def is_one_layer(shapes: list[tuple[int, ...]], outputs: int) -> bool:
    """Whether these are the shapes of an `nn.Linear` that gives the outputs."""
    first = shapes[0]
    return len(first) == 2 and first[0] == outputs and shapes[1:] in ([], [(outputs,)])


def opening_prior(rows: Screened, weights: Weights, recurrent: bool) -> Tensor:
    """The diagonal of P for the first step, which has these rows."""
    p0, shapes, outputs = weights.p0, weights.shapes, rows.error.shape[1]
    if is_one_layer(shapes, outputs) and not recurrent:
        return p0.maximum(_of_one_layer(rows, weights))
    if len(shapes) > 1 and len(shapes[-2]) == 2 and shapes[-1] == shapes[-2][:1] >= (outputs,):
        return p0.maximum(_of_last_layer(rows, weights, recurrent))
    return p0


def _of_one_layer(rows: Screened, weights: Weights) -> Tensor:
    """Zeros unless H w is the prediction, as it is when nothing nonlinear follows the layer."""
    w = weights.read()
    products, squares = (part.view_as(rows.error) for part in along(rows.jacobian, w))
    rounding = max(torch.finfo(w.dtype).eps, weights.epsilon)
    slack = rounding * squares.sqrt() * w.norm() + torch.finfo(w.dtype).eps * rows.target.abs()
    linear = ((products - rows.scale * (rows.target - rows.error)).abs() <= 16 * slack).all()
    width = _WIDTH * linear * _mean(rows.innovation**2, rows) / _mean(squares, rows).clamp_min(1)
    by_row = width[:, None].expand(weights.shapes[0]).flatten()
    return torch.cat([by_row, width])[: len(w)]


def _of_last_layer(rows: Screened, weights: Weights, recurrent: bool) -> Tensor:
    """The outputs are taken to be the layer's last units, which their slopes by the bias check."""
    p0, (units, inputs), outputs = weights.p0, weights.shapes[-2], rows.error.shape[1]
    width = torch.zeros_like(p0)
    width[-outputs:].fill_(1)
    slopes = along(rows.jacobian, width)[0].view_as(rows.error)
    if recurrent:  # a part of the slope comes through the state, so only its size can be used
        unit = 1 / _mean(slopes**2, rows).clamp_min(1)
    else:
        unit = ((slopes - rows.scale).abs() <= 1e-6 * rows.scale).all()
    centred = rows.target - _mean(rows.scale**2 * rows.target, rows)
    misfit = unit * _mean(rows.innovation**2, rows)
    spread = misfit.minimum(unit * _mean((rows.scale * centred) ** 2, rows))
    width[-outputs:] = _WIDTH * misfit * (misfit > _USUAL)
    matrix = slice(-units - outputs * inputs, -units)
    width[matrix] = (
        (_LAST_LAYER * p0[-1] * spread * (spread > _USUAL))[:, None].expand(-1, inputs).flatten()
    )
    return width


def _mean(weighted: Tensor, rows: Screened) -> Tensor:
    """For each output, of values that already carry their rows' weights."""
    return weighted.sum(0) / (rows.scale**2).sum(0).clamp_min(torch.finfo(weighted.dtype).tiny)
