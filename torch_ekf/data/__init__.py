"""Records to train on, and criteria to judge the training by."""

from .criteria import normalized_error, should_stop
from .plants import (
    coupled_plant,
    delayed_plant,
    fuzzy_plant,
    motor_plant,
    nonlinear_plant,
    resonant_plant,
    rubio_yu_plant,
    switching_plant,
    wang_huang_plant,
)
from .sampler import StreamSampler

__all__ = [
    "StreamSampler",
    "coupled_plant",
    "delayed_plant",
    "fuzzy_plant",
    "motor_plant",
    "nonlinear_plant",
    "normalized_error",
    "resonant_plant",
    "rubio_yu_plant",
    "should_stop",
    "switching_plant",
    "wang_huang_plant",
]
