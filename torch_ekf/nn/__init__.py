"""Recurrent networks, each with `forward(x, state=None) -> (y, state)`, and `Standardized`."""

from .affine import AffineStateSpace
from .fully_forward import FullyForwardRNN
from .rmlp import RMLP
from .standardized import Standardized
from .state_space import StateSpace

__all__ = ["RMLP", "AffineStateSpace", "FullyForwardRNN", "Standardized", "StateSpace"]
