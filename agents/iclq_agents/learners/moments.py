"""A linear system with multiplicative noise as its first two moments, fitted by least squares.

With z = [x; u] scaled to size 1, and the next state y = x' scaled alike:

    E[y | z] = F z        Cov(y | z) and the step cost are linear in z z'

Those moments are all that the Riccati recursion needs (Xing, Gravell and others, arXiv:2002.06613;
Coppens and Patrinos, arXiv:2212.01192). Each pair of a regime and the next has moments of its own.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from iclq_gym.model.arrays import Floats, Ints

_RIDGE = 1e-10  # of the mean square of a feature: keeps a direction that was never explored at 0
_ROWS_AT_A_TIME = 4096  # of the features, which are many
# Of the recursion, where the horizon is infinite. A plant that is sampled finely needs many.
_MOST_SWEEPS, _SETTLED = 100_000, 1e-9
_LARGEST_VALUE = 1e100  # past it the model has no finite cost, and its gains only slow the growth


class Samples(NamedTuple):
    """Transitions, each divided by the size of its z; costs by its square."""

    regime: Ints
    next_regime: Ints
    is_last: Floats
    cost: Floats
    z: Floats
    y: Floats


class Branch(NamedTuple):
    """The way from one regime to the next."""

    regime: int
    next_regime: int
    probability: float
    mean: Floats  # F, as [m, m + n]
    covariance: Floats  # [pairs of entries of z, pairs of entries of y]

    def expected_value(self, P: Floats) -> Floats:
        """The form in z that is E[y' P y]."""
        rows, columns = np.triu_indices(len(P))
        of_noise = self.covariance @ (P * (2 - np.eye(len(P))))[rows, columns]
        return self.mean.T @ P @ self.mean + _semidefinite_form(of_noise, self.mean.shape[1])


class MomentModel(NamedTuple):
    """The cost z' cost z of each step and y' terminal y after the last, and the dynamics."""

    cost: Floats
    terminal: Floats
    branches: list[Branch]

    @classmethod
    def fit(cls, samples: Samples) -> "MomentModel":
        """By least squares. Rewards have no noise, so the cost is soon exact."""
        size, states = samples.z.shape[1], samples.y.shape[1]
        final = samples.y * samples.is_last[:, None]
        weights = _regress([samples.z, final], samples.cost[:, None])[:, 0]
        cost, terminal = np.split(weights, [size * (size + 1) // 2])
        pairs = np.unique(np.column_stack([samples.regime, samples.next_regime]), axis=0)
        branches = [_fit_branch(samples, *pair) for pair in pairs.tolist()]
        return cls(_semidefinite_form(cost, size), _semidefinite_form(terminal, states), branches)

    def gains(self, regimes: int, horizon: int | None, discount: float) -> Floats:
        """The model's optimal K [t, regime, n, m], for u = K x, by the Riccati recursion."""
        m = len(self.terminal)
        gains: deque[Floats] = deque(maxlen=horizon or 1)
        values = np.tile(self.terminal / discount, (regimes, 1, 1))
        for _ in range(horizon or _MOST_SWEEPS):
            Q = np.tile(self.cost, (regimes, 1, 1))
            for each in self.branches:
                later = each.expected_value(values[each.next_regime])
                Q[each.regime] += discount * each.probability * later
            K = -np.linalg.pinv(Q[:, m:, m:], hermitian=True) @ Q[:, m:, :m]
            earlier, values = values, Q[:, :m, :m] + Q[:, :m, m:] @ K
            values = (values + values.mT) / 2
            gains.appendleft(K)
            largest = np.abs(values).max()
            has_settled = np.abs(values - earlier).max() <= _SETTLED * largest
            if not horizon and (has_settled or largest > _LARGEST_VALUE):
                break
            if largest > _LARGEST_VALUE:
                values *= _LARGEST_VALUE / largest
        return np.array(gains)


def _fit_branch(samples: Samples, regime: int, next_regime: int) -> Branch:
    is_here = samples.regime == regime
    rows = is_here & (samples.next_regime == next_regime)
    z, y = samples.z[rows], samples.y[rows]
    mean = np.linalg.lstsq(z, y)[0].T
    covariance = _regress([z], _products(y - z @ mean.T))
    return Branch(regime, next_regime, rows.sum() / is_here.sum(), mean, covariance)


def _products(vectors: Floats) -> Floats:
    """Those of each pair of a row's entries."""
    rows, columns = np.triu_indices(vectors.shape[1])
    return vectors[:, rows] * vectors[:, columns]


def _regress(vectors: list[Floats], targets: Floats) -> Floats:
    """The weights [features, targets] on the products within each of these vectors."""
    gram = moments = np.zeros(())
    for first in range(0, len(targets), _ROWS_AT_A_TIME):
        rows = slice(first, first + _ROWS_AT_A_TIME)
        features = np.hstack([_products(each[rows]) for each in vectors])
        gram, moments = gram + features.T @ features, moments + features.T @ targets[rows]
    ridge = _RIDGE * np.mean(np.diag(gram)) * np.eye(len(gram))
    return cho_solve(cho_factor(gram + ridge), moments)


def _semidefinite_form(weights: Floats, size: int) -> Floats:
    """The nearest such matrix M to that for which z' M z has these weights on z's products."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = weights
    eigenvalues, vectors = np.linalg.eigh((upper + upper.T) / 2)
    return vectors * eigenvalues.clip(0) @ vectors.T
