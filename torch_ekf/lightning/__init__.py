"""Callbacks, a module and a data module for the `Trainer` of either import name."""

from .callbacks import DivergenceMonitor, GainNormLogger
from .data import StreamDataModule
from .module import KalmanModule

__all__ = ["DivergenceMonitor", "GainNormLogger", "KalmanModule", "StreamDataModule"]
