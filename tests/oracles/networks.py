"""Networks as NumPy functions of one weight vector, and their exact derivatives.

A static network is `f(w, x) -> y`. A recurrent one is `cell(w, state, u) -> (next state, y)`.
"""

from itertools import pairwise

import numpy as np


def derivative(function, point):
    """The Jacobian by a complex step, which subtracts nothing and so is exact to rounding."""
    columns = [function(point + 1e-30j * unit).imag.ravel() for unit in np.eye(len(point))]
    return np.stack(columns, 1) * 1e30


def central_differences(function, point, h=1e-6):
    steps = h * np.eye(len(point))
    return np.stack([(function(point + s) - function(point - s)).ravel() for s in steps], 1) / 2 / h


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


class Reader:
    """Hands out consecutive parts of a weight vector."""

    def __init__(self, w):
        self.w, self.at = w, 0

    def take(self, *shape):
        start, self.at = self.at, self.at + (shape[0] * shape[1] if shape[1:] else shape[0])
        return self.w[start : self.at].reshape(shape)

    def linear(self, x, units, bias=True):
        return x @ self.take(units, x.shape[1]).T + (self.take(units) if bias else 0)


def mlp(*widths, squash=False):
    def forward(w, x):
        weights = Reader(w)
        for units in widths[1:-1]:
            x = np.tanh(weights.linear(x, units))
        y = weights.linear(x, widths[-1])
        return np.tanh(y) if squash else y

    return forward


def mlp_blocks(decoupling, *widths):
    """Each weight's block, for the weights of `mlp` in one parameter group."""
    layers, nodes = [], []
    for layer, (fan_in, units) in enumerate(pairwise(widths)):
        own = [node for node in range(units) for _ in range(fan_in)] + list(range(units))
        layers += [layer] * len(own)
        nodes += [1000 * layer + node for node in own]
    index = np.arange(len(layers))
    if isinstance(decoupling, int):
        return index // decoupling
    named = {"layer": layers, "node": nodes, "weight": index}
    return np.array(named.get(decoupling, 0 * index))


def rmlp(*layers):
    """`layers` holds (units, recurrent) for each layer after the inputs."""

    def cell(w, state, x):
        weights, following, at = Reader(w), [], 0
        for i, (units, recurrent) in enumerate(layers):
            if recurrent:
                x, at = np.hstack([x, state[:, at : at + units]]), at + units
            x = weights.linear(x, units)
            x = np.tanh(x) if i < len(layers) - 1 else x
            following += [x] * recurrent
        return np.hstack(following), x

    return cell


def state_space(outputs, hidden):
    def cell(w, state, u):
        weights, z, states = Reader(w), np.hstack([state, u]), state.shape[1]
        both = weights.linear(np.hstack([z, np.tanh(weights.linear(z, hidden))]), states + outputs)
        return both[:, :states], both[:, states:]

    return cell


def fully_forward(outputs):
    def cell(w, state, u):
        weights, nodes = Reader(w), list(state.T)
        for i in range(len(nodes)):
            nodes[i] = np.tanh(weights.linear(np.column_stack([*nodes[i:], u, *nodes[:i]]), 1))[
                :, 0
            ]
        return np.column_stack(nodes), weights.linear(np.column_stack([u, *nodes]), outputs)

    return cell


def affine(hidden, pole):
    def cell(w, state, u):
        weights = Reader(w)
        drift = np.tanh(weights.linear(state, hidden, bias=False))
        gain = sigmoid(weights.linear(state, u.shape[1], bias=False))
        features = np.hstack([drift, gain * u])
        following = pole * state + weights.linear(features, state.shape[1], bias=False)
        return following, following

    return cell


def gated(kind, hidden, outputs):
    """One layer of torch's RNN, GRU or LSTM, then a linear head. An LSTM's state is [h, c]."""
    gates = {"RNN": 1, "GRU": 3, "LSTM": 4}[kind]

    def cell(w, state, u):
        weights, h = Reader(w), state[:, :hidden]
        a, b = (weights.linear(x, gates * hidden, bias=False) for x in (u, h))
        a, b = (np.split(x + weights.take(gates * hidden), gates, 1) for x in (a, b))
        if kind == "RNN":
            state = h = np.tanh(a[0] + b[0])
        elif kind == "GRU":
            reset, keep = sigmoid(a[0] + b[0]), sigmoid(a[1] + b[1])
            state = h = (1 - keep) * np.tanh(a[2] + reset * b[2]) + keep * h
        else:
            c = sigmoid(a[1] + b[1]) * state[:, hidden:]
            c = c + sigmoid(a[0] + b[0]) * np.tanh(a[2] + b[2])
            h = sigmoid(a[3] + b[3]) * np.tanh(c)
            state = np.hstack([h, c])
        return state, weights.linear(h, outputs)

    return cell
