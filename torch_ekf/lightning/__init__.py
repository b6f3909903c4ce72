"""Callbacks, a module and a data module for `lightning.Trainer`."""

try:
    import lightning.pytorch as _  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'torch_ekf.lightning needs Lightning: pip install "torch-ekf[lightning]"', name=error.name
    ) from error

from .callbacks import DivergenceMonitor, GainNormLogger
from .data import StreamDataModule
from .module import KalmanModule

__all__ = ["DivergenceMonitor", "GainNormLogger", "KalmanModule", "StreamDataModule"]
