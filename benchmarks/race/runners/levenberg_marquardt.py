"""`torch-levenberg-marquardt` on mini-batches."""

from torch import nn
from torch_levenberg_marquardt.damping import StandardDampingStrategy
from torch_levenberg_marquardt.training import LevenbergMarquardtModule

from ..recorder import Recorder
from ..tasks import Task
from ._batches import Batches, samples_in


def run(
    task: Task,
    model: nn.Module,
    recorder: Recorder,
    *,
    lr: float,
    batch: int,
    washout: int = 0,
    length: int = 1,
    dtype: str = "float64",
) -> None:
    batches = Batches(task, model, dtype, washout, length)
    trainer = LevenbergMarquardtModule(
        batches.network,
        # One batch on which no step succeeds is no reason to stop.
        damping_strategy=StandardDampingStrategy(conditional_stopping=False, auto_reset=True),
        solve_method="solve",
    )
    for x, y in batches.shuffled(batch):
        # A full step fits the last batch alone; shorter ones average over several.
        trainer.learning_rate = lr * min(1.0, 2 * (1 - recorder.progress))
        trainer.training_step(x, y)
        if not recorder.tick(samples_in(x)):
            return
