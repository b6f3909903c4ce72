"""Train neural networks with the extended Kalman filter."""

from importlib import import_module
from types import ModuleType

from . import data as data
from . import nn as nn
from .exporting import export
from .optim import DEKF, GEKF, DeadZoneEKF, FuzzyEKF, KalmanOptimizer, LowRankEKF, MultistreamEKF
from .optim.stats import Stats
from .schedules import (
    AnnealedQ,
    AnnealedR,
    ConstantQ,
    ConstantR,
    DecayingQ,
    ErrorScaledQ,
    FuzzyQ,
    InnovationR,
    LyapunovR,
    MaxLikelihoodQ,
    QSchedule,
    RobustR,
    RSchedule,
    Step,
)
from .sysid.estimation import estimate_state
from .sysid.identification import identify
from .sysid.plant import Plant
from .sysid.simulation import simulate
from .training import History, fit
from .training.monitor import DivergenceEvent, DivergenceWarning, Monitor

__version__ = "0.1.0"
__all__ = [
    "DEKF",
    "GEKF",
    "AnnealedQ",
    "AnnealedR",
    "ConstantQ",
    "ConstantR",
    "DeadZoneEKF",
    "DecayingQ",
    "DivergenceEvent",
    "DivergenceWarning",
    "ErrorScaledQ",
    "FuzzyEKF",
    "FuzzyQ",
    "History",
    "InnovationR",
    "KalmanOptimizer",
    "LowRankEKF",
    "LyapunovR",
    "MaxLikelihoodQ",
    "Monitor",
    "MultistreamEKF",
    "Plant",
    "QSchedule",
    "RSchedule",
    "RobustR",
    "Stats",
    "Step",
    "data",
    "estimate_state",
    "export",
    "fit",
    "identify",
    "nn",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("lightning", "metrics"):  # they need packages that the rest does not
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
