"""The node-decoupled update without H (Puskorius & Feldkamp, section 2.6.2).

In a linear layer, the Jacobian of output o by node i's weights is ψ[o, i] times the layer's
input u. P_i u is then needed once a sample instead of once an output.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import Implicit, Multiplies
from . import gain
from .blocks import Blocks
from .gain import Correction


class LayerFactors(NamedTuple):
    inputs: Tensor  # (samples, size), with a 1 for the bias
    slopes: Tensor  # ψ, (samples, outputs, units)
    columns: Tensor  # (units, size): each node's weights
    entry: int  # where the layer's blocks start in `Blocks.entries`


class Factored(Implicit):
    def __init__(self, layers: list[LayerFactors], size: int) -> None:
        self.layers, self.size = layers, size

    def pieces(self) -> Iterator[Tensor]:
        samples, outputs, _ = self.layers[0].slopes.shape
        H = self.layers[0].slopes.new_zeros(samples * outputs, self.size)
        for u, slopes, columns, _ in self.layers:
            H[:, columns] = (slopes[..., None] * u[:, None, None]).flatten(0, 1)
        yield H

    def row_sizes(self) -> Tensor:
        squares = (
            s.square().sum(2) * u.square().sum(1, keepdim=True) for u, s, _, _ in self.layers
        )
        return torch.stack(list(squares)).sum(0).sqrt().flatten()

    def scaled(self, scale: Tensor) -> "Factored":
        layers = [
            layer._replace(
                inputs=layer.inputs.nan_to_num(0, 0, 0),
                slopes=(layer.slopes * scale.view(len(layer.inputs), -1, 1)).nan_to_num_(0, 0, 0),
            )
            for layer in self.layers
        ]
        return Factored(layers, self.size)

    def along(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        parts = [s @ (u @ direction[columns].T)[..., None] for u, s, columns, _ in self.layers]
        return torch.stack(parts).sum(0).flatten(), self.row_sizes().square()

    def variances(self, P: Multiplies) -> Tensor:
        assert isinstance(P, Blocks)
        parts = []
        for u, slopes, columns, entry in self.layers:
            by_node = (_blocks(P, columns, entry) @ u.T * u.T).sum(1)  # u P_i u
            parts.append(slopes.square() @ by_node.T[..., None])
        return torch.stack(parts).sum(0).flatten()


def _blocks(P: Blocks, columns: Tensor, entry: int) -> Tensor:
    units, size = columns.shape
    return P.entries[entry : entry + units * size * size].view(units, size, size)


def condition(P: Blocks, H: Factored, error: Tensor, noise: Tensor) -> Correction:
    """The correction of `Blocks`."""
    samples, outputs, _ = H.layers[0].slopes.shape
    blocks, images = [], []
    HPH = error.new_zeros(samples, samples, outputs, outputs)
    for u, slopes, columns, entry in H.layers:
        units, size = columns.shape
        blocks.append(_blocks(P, columns, entry))
        images.append((blocks[-1].view(-1, size) @ u.T).view(units, size, samples))
        overlaps = (u @ images[-1]).permute(1, 2, 0)  # u_a P_i u_b
        HPH += (slopes[:, None] * overlaps[:, :, None]) @ slopes.mT
    L, sound = gain.factorize(HPH.transpose(1, 2).reshape(len(error), -1), noise)
    whitener = gain.solve(L, torch.diag_embed(torch.ones_like(error))).where(sound, 0)
    white = whitener @ error
    delta, shrink, downdates = error.new_zeros(P.size), error.new_zeros(P.size), []
    for (_, slopes, columns, _), block, image in zip(H.layers, blocks, images, strict=True):
        # Node i's columns of V are mixing[i] @ image[i]ᵀ.
        mixing = torch.einsum("rbo,boi->irb", whitener.view(-1, samples, outputs), slopes)
        half = image @ (mixing.mT @ mixing)
        delta[columns] = (image @ (white @ mixing)[..., None])[..., 0]
        shrink[columns] = (half * image).sum(2)
        downdates.append((block, half, image.mT))

    def gain_squares() -> Tensor:
        squares = torch.zeros_like(delta)
        inverse = (whitener.T @ whitener).view(-1, samples, outputs)
        for (_, slopes, columns, _), image in zip(H.layers, images, strict=True):
            mixing = torch.einsum("rbo,boi->irb", inverse, slopes)
            squares[columns] = (image @ (mixing.mT @ mixing) * image).sum(2)
        return squares

    sound = sound & (delta @ delta < gain.LARGEST_STEP)
    return Correction(delta, white, sound, downdates=downdates, gain=gain_squares, shrink=shrink)
