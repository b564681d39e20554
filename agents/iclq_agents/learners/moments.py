"""A linear system with multiplicative noise as its first two moments, fitted by least squares.

With z = [x; u] scaled to size 1, and the next state y = x' scaled alike:

    E[y | z] = F z        Cov(y | z) and the step cost are linear in z z'

Those moments are all that the Riccati recursion needs (Xing, Gravell and others, arXiv:2002.06613;
Coppens and Patrinos, arXiv:2212.01192). Each pair of a regime and the next has moments of its own.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from iclq_baselines import NoFiniteSolution
from iclq_baselines.solver.matrices.riccati import solve_stationary
from iclq_baselines.solver.matrices.step import root_of
from iclq_gym import InputError, NotConverged
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.systems.matrices import MatrixSystem

_RIDGE = 1e-10  # of the mean square of a feature: keeps a direction that was never explored at 0
_ROWS_AT_A_TIME = 4096  # of the features, which are many
_SWEEPS = 30  # of the recursion, before each call of the solver
_MOST_SOLVES, _SETTLED = 30, 1e-6  # for an infinite horizon; and the gains' change, relative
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
        return self.mean.T @ P @ self.mean + self._value_of_noise(P)

    def scenarios_like(self, P: Floats) -> Floats:
        """Equally likely matrices [count, m, m + n] whose E[y' P y] is this branch's, at this P.

        A fitted covariance need not be that of any law. So this noise has only one direction: the
        costliest of the fitted noise, whose value then stands for that of all.
        """
        states, size = self.mean.shape
        rows, columns = np.triu_indices(size)
        mean_covariance = self.covariance[rows == columns].mean(axis=0)
        spread = root_of(_semidefinite_form(mean_covariance * _multiplicity(states), states))
        costs, directions = np.linalg.eigh(spread @ P @ spread.T)
        if not costs[-1] > 0:
            return self.mean[None]
        direction = directions[:, -1] @ spread / np.sqrt(costs[-1])
        shocks = np.sqrt(size) * direction[:, None] * root_of(self._value_of_noise(P))[:, None]
        return self.mean + np.concatenate([shocks, -shocks])

    def _value_of_noise(self, P: Floats) -> Floats:
        weights = self.covariance @ (P[np.triu_indices(len(P))] * _multiplicity(len(P)))
        return _semidefinite_form(weights, self.mean.shape[1])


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
        """The model's optimal K [t, regime, n, m], for u = K x.

        Over an infinite horizon the recursion would crawl on a slow plant. So the solver gets a
        system that agrees with the model at the present values, until its gains are the model's.
        If it finds no finite cost, the recursion's gains at least slow the growth.
        """
        values = np.tile(self.terminal / discount, (regimes, 1, 1))
        if horizon:
            return self._recursion(values, horizon, discount)[1]
        gains = np.zeros(())
        for _ in range(_MOST_SOLVES):
            earlier, (values, gains) = gains, self._recursion(values, _SWEEPS, discount)
            gains = gains[:1]
            with suppress(NoFiniteSolution, NotConverged, InputError):
                [values], gains = solve_stationary(self._system_like(values), discount)
            if np.abs(gains - earlier).max() <= _SETTLED * np.abs(gains).max():
                break
        return gains

    def _recursion(self, values: Floats, steps: int, discount: float) -> tuple[Floats, Floats]:
        """The values so many steps earlier, and the gains at each step since."""
        m, gains = len(self.terminal), []
        for _ in range(steps):
            Q = np.tile(self.cost, (len(values), 1, 1))
            for each in self.branches:
                later = each.expected_value(values[each.next_regime])
                Q[each.regime] += discount * each.probability * later
            gains.append(-np.linalg.pinv(Q[:, m:, m:], hermitian=True) @ Q[:, m:, :m])
            values = Q[:, :m, :m] + Q[:, :m, m:] @ gains[-1]
            values = (values + values.mT) / 2
            if (largest := np.abs(values).max()) > _LARGEST_VALUE:
                values *= _LARGEST_VALUE / largest
        return values, np.array(gains[::-1])

    def _system_like(self, values: Floats) -> MatrixSystem:
        regimes, m, first, laws = len(values), len(self.terminal), self.branches[0], []
        for regime in range(regimes):
            own = [each for each in self.branches if each.regime == regime]
            # Nothing is known of a regime that was never seen, so x vanishes there.
            own = own or [Branch(regime, regime, 1.0, 0 * first.mean, 0 * first.covariance)]
            drawn = [each.scenarios_like(values[each.next_regime]) for each in own]
            counts, centres = [len(each) for each in drawn], np.concatenate(drawn)
            chances = np.repeat([each.probability for each in own] / np.array(counts), counts)
            branch = np.repeat([each.next_regime for each in own], counts)
            laws.append(MatrixLaw(chances, centres, centres[:0], branch, np.eye(regimes)))
        evenly = np.full(regimes, 1 / regimes)
        return MatrixSystem(self.cost, np.zeros((m, m)), tuple(laws), np.eye(m), evenly)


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


def _multiplicity(size: int) -> Floats:
    """How often each of those pairs stands in a symmetric matrix."""
    return (2 - np.eye(size))[np.triu_indices(size)]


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
