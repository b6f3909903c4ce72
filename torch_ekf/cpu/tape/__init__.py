"""A module's tape on compiled code. The kernels are the same for every model."""

from ...jacobian.tape import Untraceable
from .model import TapedModel

__all__ = ["TapedModel", "Untraceable"]
