"""Recurrent networks. Each is an ordinary module with `forward(x, state=None) -> (y, state)`."""

from .affine import AffineStateSpace
from .fully_forward import FullyForwardRNN
from .rmlp import RMLP
from .state_space import StateSpace

__all__ = ["RMLP", "AffineStateSpace", "FullyForwardRNN", "StateSpace"]
