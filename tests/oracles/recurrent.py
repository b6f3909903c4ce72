"""Multistream training of a `networks` cell. `u` and `y` are (streams, time, features)."""

import numpy as np
from numpy.linalg import inv

from tests.oracles.networks import derivative


def _linearized(cell, w, state, u):
    """[next states, outputs] of all streams as one vector, and its Jacobian by [w, states]."""

    def both(z):
        parts = cell(z[: len(w)], z[len(w) :].reshape(state.shape), u)
        return np.concatenate([part.ravel() for part in parts])

    point = np.concatenate([w, state.ravel()])
    return both(point), derivative(both, point)


def simulate(cell, w, state, u):
    outputs = []
    for t in range(u.shape[1]):
        state, y = cell(w, state, u[:, t])
        outputs.append(y)
    return state, np.stack(outputs, 1)


def rtrl(kalman, cell, states, u, y, priming, correct_state=True, weight=None):
    """Returns the errors of the filter steps."""
    state, n, errors = np.zeros((len(u), states)), len(kalman.w), []
    D = np.zeros((state.size, n))
    for t in range(u.shape[1]):
        value, J = _linearized(cell, kalman.w, state, u[:, t])
        D, H = np.split(J[:, :n] + J[:, n:] @ D, [state.size])
        following, prediction = np.split(value, [state.size])
        if t >= priming:
            errors.append(y[:, t] - prediction.reshape(len(u), -1))
            delta = kalman.step(errors[-1], H, None if weight is None else weight[:, t], y[:, t])
            following = following + correct_state * D @ delta
        state = following.reshape(state.shape)
    return np.array(errors)


def bptt(kalman, cell, states, u, y, priming, depth):
    """Each step runs the last `depth` inputs again, from a state that is taken as given."""
    anchor = np.zeros((len(u), states))
    for t in range(u.shape[1]):
        window = u[:, max(0, t + 1 - depth) : t + 1]

        def last(w, anchor=anchor, window=window):
            return simulate(cell, w, anchor, window)[1][:, -1]

        if window.shape[1] == depth:
            anchor = cell(kalman.w, anchor, window[:, 0])[0]
        if t >= priming:
            kalman.step(y[:, t] - last(kalman.w), derivative(last, kalman.w))


def _fading(age, settling, noise, rate, shares):
    """The factor on a stream's state covariance. `shares` is its outputs' variance over r."""
    if age < settling / 2:
        return 1 + 20 / settling
    if age < settling:
        return 1 + rate
    return min(1 + rate, 4 * (rate + noise**0.5 + 1 / age) / shares.max())


def joint(cell, w, states, u, y, priming, p0, r, q, weight=None, horizon=None):
    """One EKF over the weights and every stream's state. Returns the weights and their P.

    The states have unit variance after the first time step. Priming keeps what the targets say
    of the states given the weights, and Q moves the states as it moves the weights. Fading
    scales the part of each state's covariance that the weights do not explain.
    """
    n, state = len(w), np.zeros((len(u), states))
    size = n + state.size
    C = np.diag(np.r_[p0 * np.ones(n), np.zeros(state.size)])
    weight = np.ones_like(y) if weight is None else weight
    for t in range(u.shape[1]):
        done = min(1, max(0, t - priming) / horizon) if horizon else 1
        noise, rate = np.exp(-300 * done), 0.05 * 0.04**done
        value, J = _linearized(cell, w, state, u[:, t])
        own = C[n:, n:] - C[n:, :n] @ inv(C[:n, :n]) @ C[:n, n:]
        by_state = J[state.size :, n:]
        shares = np.diag(by_state @ own @ by_state.T).reshape(len(u), -1) / r
        factors = [_fading(t, max(priming, 20), noise, rate, share) for share in shares]
        C[n:, n:] += (np.repeat(factors, states)[:, None] - 1) * own
        J = np.vstack([np.eye(n, size), J])
        mean, C, P = np.r_[w, value], J @ C @ J.T, C[:n, :n]
        K = C[:size, size:] @ inv(C[size:, size:] + np.diag(r / weight[:, t].ravel()))
        mean = mean[:size] + K @ (y[:, t].ravel() - mean[size:])
        C = C[:size, :size] - K @ C[size:, :size]
        follow = C[:, :n] @ inv(C[:n, :n])
        if t < priming:
            mean, C = mean + follow @ (w - mean[:n]), C + follow @ (P - C[:n, :n]) @ follow.T
        else:
            C = C + q * follow @ follow.T
        C[n:, n:] += np.eye(state.size) * ((t == 0) + noise * r)
        w, state, C = mean[:n], mean[n:].reshape(state.shape), (C + C.T) / 2
    return w, C[:n, :n]
