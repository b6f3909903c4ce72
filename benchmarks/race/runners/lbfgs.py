"""Full-batch `torch.optim.LBFGS` with a strong Wolfe line search."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from ..recorder import Recorder
from ..tasks import Task
from ._batches import Batches, samples_in

_DIVERGED = 1e3  # Above the logarithm of any finite loss.


def run(
    task: Task,
    model: nn.Module,
    recorder: Recorder,
    *,
    history: int,
    penalty: float = 0.0,
    washout: int = 0,
    length: int = 1,
    dtype: str = "float64",
) -> None:
    batches = Batches(task, model, dtype, washout, length)
    x, y = batches.whole()
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        max_iter=1,
        max_eval=25,
        tolerance_grad=0,
        tolerance_change=1e-14,
        history_size=history,
        line_search_fn="strong_wolfe",
    )
    evaluated_at, loss, samples = torch.empty(0), torch.empty(0), 0

    def closure() -> Tensor:
        nonlocal evaluated_at, loss, samples
        weights = parameters_to_vector(model.parameters())
        # Each step opens by asking again for the point at which the last line search ended.
        if torch.equal(weights, evaluated_at):
            return loss
        optimizer.zero_grad()
        # The logarithm has the same minima. It tames unstable trial points, and keeps the
        # curvature above the fixed threshold below which LBFGS stops updating its history.
        cost = nn.functional.mse_loss(batches.network(x), y) + penalty * weights.square().sum()
        loss = cost.log()
        if loss.isfinite():
            loss.backward()
        else:
            loss = torch.tensor(_DIVERGED)
        evaluated_at, loss, samples = weights.detach(), loss.detach(), samples + samples_in(x)
        return loss

    while True:
        samples, before = 0, parameters_to_vector(model.parameters()).detach()
        optimizer.step(closure)
        if not recorder.tick(samples):
            return
        if torch.equal(before, parameters_to_vector(model.parameters())):
            if optimizer.state[next(model.parameters())]["n_iter"] <= 1:
                return  # Not even steepest descent makes progress.
            optimizer.state.clear()
