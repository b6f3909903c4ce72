"""The optimizers' keywords, spelled out so that `LightningCLI` can offer them."""

from typing import TypedDict

import torch

from ..schedules import QSchedule, RSchedule


class FilterOptions(TypedDict, total=False):
    """See `KalmanOptimizer` and `MultistreamEKF`."""

    p0: float | str
    r: float | RSchedule
    q: float | QSchedule
    lr: float
    forgetting: float
    form: str
    cost: str
    weight_limit: float
    weight_decay: float
    noise_bound: float
    decoupling: int | str
    rank: int
    shuffle: bool
    dtype: torch.dtype
    backend: str
    compile: bool
    max_memory: float
    distributed: bool
    shard: bool
    derivatives: str
    depth: int
    priming: int
    correct_state: bool
    estimate_state: bool
