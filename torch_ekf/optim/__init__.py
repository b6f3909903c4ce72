"""The optimizers."""

from .base import KalmanOptimizer
from .multistream import MultistreamEKF
from .presets import DEKF, GEKF, DeadZoneEKF, FuzzyEKF, LowRankEKF

__all__ = [
    "DEKF",
    "GEKF",
    "DeadZoneEKF",
    "FuzzyEKF",
    "KalmanOptimizer",
    "LowRankEKF",
    "MultistreamEKF",
]
