"""The R and Q of an optimizer that was given none."""

import torch

from ..filter.costs import SQUARED
from ..filter.settings import Settings
from ..schedules import ErrorScaledQ, InnovationR, QSchedule, RSchedule
from ..schedules.defaults import DriftQ, LabelDriftQ, LabelR, RecentErrorR


def default_r(settings: Settings) -> RSchedule:
    if settings.cost not in SQUARED:
        return LabelR()
    floor = 1e-10 * float(torch.as_tensor(settings.target_variance, device="cpu").min())
    if settings.cost == "scalar" or settings.recurrent:  # a slow start finds better dynamics
        return InnovationR(floor=floor)
    return RecentErrorR(floor)


def default_q(settings: Settings) -> QSchedule:
    if settings.recurrent:  # its errors are correlated in time, and would pass for drift
        return ErrorScaledQ(3e-7)
    if settings.cost == "scalar":
        return ErrorScaledQ()
    return DriftQ() if settings.cost == "squared" else LabelDriftQ()
