"""`fit`: a short training loop over an optimizer's public methods."""

from .history import History
from .loop import fit

__all__ = ["History", "fit"]
