"""The recipes of docs/results.md. Their settings were chosen on held-out training data."""

import torch

import torch_ekf as ekf


def silverbox(u, y, steps=20_000):
    net = ekf.nn.StateSpace(1, 2, 1, 20).double()
    ekf.fit(ekf.MultistreamEKF(net), u, y, steps=steps, progress=False)
    return [net]


def wiener_hammerstein(u, y, steps=40_000):
    net = ekf.nn.StateSpace(1, 10, 1, 10).double()
    ekf.fit(ekf.MultistreamEKF(net), u, y, steps=steps, streams=32, trajectory=300, progress=False)
    return [net]


def cascaded_tanks(u, y, steps=3000):
    nets = [ekf.nn.StateSpace(1, 3, 1, 8).double() for _ in range(31)]
    for net in nets:
        ekf.fit(ekf.MultistreamEKF(net), u, y, steps=steps, progress=False)
    return nets


def simulate(nets, u, first_targets):
    return torch.stack([ekf.simulate(net, u, first_targets) for net in nets]).median(0).values
