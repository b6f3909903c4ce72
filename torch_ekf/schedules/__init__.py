"""Schedules for the measurement noise R and the process noise Q."""

from ..filter.view import Step
from .base import QSchedule, RSchedule
from .fuzzy import FuzzyQ
from .q import AnnealedQ, ConstantQ, DecayingQ, ErrorScaledQ, MaxLikelihoodQ
from .r import AnnealedR, ConstantR, InnovationR, LyapunovR, RobustR

__all__ = [
    "AnnealedQ",
    "AnnealedR",
    "ConstantQ",
    "ConstantR",
    "DecayingQ",
    "ErrorScaledQ",
    "FuzzyQ",
    "InnovationR",
    "LyapunovR",
    "MaxLikelihoodQ",
    "QSchedule",
    "RSchedule",
    "RobustR",
    "Step",
]
