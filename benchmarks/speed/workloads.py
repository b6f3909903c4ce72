"""One step of each method, as a function to time."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torch_ekf as ekf

from .timing import Work


def mlp(hidden: int, outputs: int = 1) -> nn.Module:
    """8-hidden-1 has 10 * hidden + 1 weights."""
    return nn.Sequential(nn.Linear(8, hidden), nn.Tanh(), nn.Linear(hidden, outputs))


def batches(samples: int = 1, outputs: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
    x = torch.randn(256, samples, 8)
    y = (x @ torch.randn(8, outputs) / 3).sin() + 0.1 * torch.randn(256, samples, outputs)
    return itertools.cycle(list(zip(x, y, strict=True)))


def adam(model: nn.Module, data: Iterator[tuple[Tensor, Tensor]] | None = None) -> Work:
    optimizer, data = torch.optim.Adam(model.parameters()), data or batches()

    def work() -> None:
        x, y = next(data)
        optimizer.zero_grad()
        output = model(x)
        nn.functional.mse_loss(output[0] if isinstance(output, tuple) else output, y).backward()
        optimizer.step()

    return work


def update(optimizer: ekf.KalmanOptimizer, samples: int = 1, outputs: int = 1) -> Work:
    data = batches(samples, outputs)
    return lambda: optimizer.update(*next(data))


def observe(
    model: nn.Module, backend: str = "auto", samples: int = 1, backward: bool = False
) -> Work:
    optimizer, data = ekf.GEKF(model.parameters(), backend=backend), batches(samples)

    def work() -> None:
        x, y = next(data)
        loss = optimizer.observe(model(x), y)
        if backward:
            loss.backward()
            optimizer.zero_grad()
        optimizer.step()

    return work


def fit(optimizer: ekf.KalmanOptimizer, x: Tensor, y: Tensor, steps: int, **options: int) -> Work:
    return lambda: ekf.fit(optimizer, x, y, steps=steps, progress=False, **options)


class FlooredR(ekf.RSchedule):
    def __call__(self, step: ekf.Step) -> Tensor:
        return step.running_error + 1e-3


class FollowingQ(ekf.QSchedule):
    def __call__(self, step: ekf.Step) -> Tensor:
        return 0.01 * step.delta.square()


def multistream(
    net: nn.Module, streams: int, steps: int, outputs: int = 1, **options: object
) -> Work:
    """`steps` filter steps in one call."""
    optimizer = ekf.MultistreamEKF(net, priming=0, **options)
    u = torch.randn(streams, steps, net.inputs)
    y = u.roll(1, 1).tanh()[..., :outputs]
    y = y + 0.1 * torch.randn_like(y)
    return lambda: optimizer.update(u, y, reset=False)


def textbook(model: nn.Module) -> Work:
    """jacrev, then P - K (H P), in float64: the loop that one would write first."""
    parameters, data = dict(model.named_parameters()), batches()
    P = 0.1 * torch.eye(sum(p.numel() for p in parameters.values()), dtype=torch.float64)

    def forward(weights: dict[str, Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        output = torch.func.functional_call(model, weights, x).flatten()
        return output, output

    @torch.no_grad()
    def work() -> None:
        nonlocal P
        x, y = next(data)
        parts, output = torch.func.jacrev(forward, has_aux=True)(parameters, x)
        H = torch.cat([part.flatten(1) for part in parts.values()], 1).double()
        PH = P @ H.T
        K = PH @ torch.linalg.inv(H @ PH + torch.eye(1))
        step = K @ (y.flatten() - output).double()
        P = P - K @ (H @ P)
        P.diagonal().add_(1e-6)
        sizes = [p.numel() for p in parameters.values()]
        for p, part in zip(parameters.values(), step.split(sizes), strict=True):
            p += part.view_as(p)

    return work


def sekf(model: nn.Module) -> Work | None:
    """The `sekf` package's step with all weights and its own Jacobian. None if it is missing."""
    try:
        with torch.random.fork_rng([]):  # importing it reseeds torch
            from sekf.modeling import get_jacobian
            from sekf.optimizers import SEKF
    except ImportError:
        return None
    optimizer, data = SEKF(model.parameters(), lr=1.0, q=1e-6, p0=0.1), batches()

    def work() -> None:
        x, y = next(data)
        optimizer.step(y - model(x), get_jacobian(model, (x,)))

    return work
