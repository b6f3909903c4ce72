"""The filters as the textbooks print them: dense NumPy, explicit inverses, no shared code."""

from types import SimpleNamespace

import numpy as np
from numpy.linalg import inv


class Kalman:
    """The EKF. `blocks` numbers each weight's block; `r` and `q` may be functions of the step."""

    def __init__(
        self, w, p0, r, q, lr=1.0, blocks=None, forgetting=1.0, weight_limit=None, noise_bound=0.0
    ):
        self.w, self.p0 = np.array(w), p0 * np.ones(len(w))
        self.P = np.diag(self.p0)
        self.r, self.q, self.lr = r, q, lr
        blocks = np.zeros(len(w)) if blocks is None else np.asarray(blocks)
        self.mask = blocks[:, None] == blocks
        self.forgetting, self.limit, self.noise_bound = forgetting, weight_limit, noise_bound
        self.k, self.last = -1, None

    def slope(self):
        """dw/dv, where the filter's state v is w unless the weights are bounded."""
        return 1.0 if self.limit is None else (1 - abs(self.w) / self.limit) ** 2

    def step(self, error, H, weight=None, target=None):
        """`error` is (samples, outputs). Returns the change of the weights."""
        weight = np.ones_like(error) if weight is None else weight
        valid = (weight > 0) & np.isfinite(error)
        if not valid.any():
            return 0 * self.w
        self.k += 1
        error, weight = np.where(valid, error, 0), np.where(valid, weight, 0)
        used = (valid & (error**2 >= 3 * self.noise_bound**2)).ravel()
        root = np.sqrt(weight.ravel()[used])
        e, H = root * error.ravel()[used], root[:, None] * H[used] * self.slope()
        seen = SimpleNamespace(
            k=self.k, error=error, weight=weight, target=target, e=e, H=H, prior=self.P
        )
        r = self.r(seen) if callable(self.r) else self.r
        if not used.any():
            return 0 * self.w
        seen.R = np.diag((r * np.ones_like(error)).ravel()[used] / self.lr)
        seen.S = H @ self.P @ H.T + seen.R
        seen.K, seen.posterior = self.measure(H, seen.R)
        seen.delta = seen.K @ e
        seen.q = (self.q(seen) if callable(self.q) else self.q) * np.ones(len(self.w))
        self.last, before = seen, self.w
        self.drift(seen)
        self.w = self.moved(seen.delta)
        return self.w - before

    def measure(self, H, R):
        K = self.P @ H.T @ inv(H @ self.P @ H.T + R)
        return K, (self.P - K @ H @ self.P) * self.mask

    def growth(self, P):
        """What forgetting multiplies each variance by: 1 / λ, as far as ten times p0."""
        if self.forgetting == 1:
            return np.ones(len(P))
        return np.minimum(1 / self.forgetting, 10 * self.p0 / np.diag(P))

    def drift(self, seen):
        P, growth = (seen.posterior + seen.posterior.T) / 2, self.growth(seen.posterior)
        self.P = P * np.sqrt(np.outer(growth, growth)) + np.diag(seen.q)

    def moved(self, delta):
        if self.limit is None:
            return self.w + delta
        v = self.w / (1 - abs(self.w) / self.limit) + delta
        return v / (1 + abs(v) / self.limit)

    def variance(self, H):
        H = H * self.slope()
        return np.diag(H @ self.P @ H.T)


class Sequential(Kalman):
    """Puskorius & Feldkamp, section 2.6.3: `piece` rows at a time, at the same weights."""

    def __init__(self, *arguments, piece=1, **options):
        super().__init__(*arguments, **options)
        self.piece = piece

    def measure(self, H, R):
        P, K, pick = self.P, np.zeros(H.T.shape), np.eye(len(H))
        for start in range(0, len(H), self.piece):
            rows = slice(start, start + self.piece)
            h = H[rows]
            gain = P @ h.T @ inv(h @ P @ h.T + R[rows, rows])
            K = K + gain @ (pick[rows] - h @ K)  # so that the step so far is K e
            P = (P - gain @ h @ P) * self.mask
        return K, P


class Fuzzy(Kalman):
    """Equation 6 of Rubio, Lughofer, Angelov et al."""

    def measure(self, H, R):
        P, HPH = self.P, H @ self.P @ H.T
        posterior = P - P @ H.T @ inv(R + 2 * HPH) @ H @ P
        return posterior @ H.T @ inv(R + HPH), posterior

    def drift(self, seen):
        super().drift(seen)
        following = seen.posterior + np.diag(seen.q)  # the paper has no forgetting
        seen.delta = following @ seen.H.T @ inv(seen.S) @ seen.e


class LowRank(Kalman):
    """Chang et al. (2023), with the low-rank part of the precision held as a dense matrix."""

    def __init__(self, *arguments, rank, **options):
        super().__init__(*arguments, **options)
        self.rank, self.diagonal = rank, 1 / self.p0

    def measure(self, H, R):
        full = inv(self.P) - np.diag(self.diagonal) + H.T @ inv(R) @ H
        U, values, _ = np.linalg.svd(full)
        kept = (U[:, : self.rank] * values[: self.rank]) @ U[:, : self.rank].T
        self.diagonal = self.diagonal + np.diag(full - kept)
        return super().measure(H, R)[0], inv(np.diag(self.diagonal) + kept)

    def drift(self, seen):
        super().drift(seen)
        self.diagonal = 1 / (self.growth(seen.posterior) / self.diagonal + seen.q)


def ridge(X, y, start, p0, r):
    """The mean and covariance of the weights of a linear model, in closed form."""
    P = inv(np.eye(X.shape[1]) / p0 + X.T @ X / r)
    return P @ (start / p0 + X.T @ y / r), P
