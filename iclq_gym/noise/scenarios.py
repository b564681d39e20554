"""(A, B) takes one of finitely many values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from iclq_gym.arrays import Bools, Floats, Ints, frozen
from iclq_gym.noise.law import ROUNDING, Law, Mixture, pick

_NO_HESSIAN = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Scenarios(Law):
    outcomes: Floats  # [scenarios, 1 + n], rows of (A, B)
    probability: Floats
    branch: Ints

    @classmethod
    def of(
        cls, successors: Floats, outcomes: Floats, probability: Floats, branch: Ints
    ) -> "Scenarios":
        possible = probability > 0
        return cls(
            successors,
            frozen(outcomes[possible]),
            frozen(probability[possible]),
            frozen(branch[possible], np.int64),
        )

    def mixture(self) -> Mixture:
        no_spread = np.empty((self.outcomes.shape[1], 0))
        return Mixture(self.probability, self.outcomes, no_spread, self.branch)

    def shifted(self, offset: Floats) -> Law:
        return replace(self, outcomes=frozen(self.outcomes + offset))

    def moments(self, x: Floats, u: Floats) -> Floats:
        moments = np.zeros((len(x), len(self.successors), 2))
        for rows, y in self._next_states(x, u):
            _add_moments(y, self.probability, self.branch, moments[rows])
        return moments

    def expand(
        self, sign: float, gain: Floats, weights: Floats, gradient: Floats, hessian: Floats | None
    ) -> tuple[float, float]:
        hessian = _NO_HESSIAN if hessian is None else hessian
        return _expand(
            self.outcomes, self.probability, self.branch, sign, gain, weights, gradient, hessian
        )

    def draw_tilted(
        self, x: Floats, u: Floats, weights: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        drawn, states = np.empty(len(x), dtype=np.int64), np.empty(len(x))
        above, below = self.probability * weights[self.branch].T
        for rows, y in self._next_states(x, u):
            drawn[rows] = pick(y * y * np.where(y < 0, below, above), rng)
            states[rows] = y[np.arange(len(y)), drawn[rows]]
        return states, self.branch[drawn]

    def rows_avoiding(self, sign: float, forbidden: Bools) -> tuple[Floats, Floats]:
        never_above, never_below = forbidden[self.branch].T
        rows = np.vstack([self.outcomes[never_above], -self.outcomes[never_below]])
        return rows[:, 1:], -sign * rows[:, 0]

    def _next_states(self, x: Floats, u: Floats) -> Iterator[tuple[slice, Floats]]:
        """y [rows, scenarios], a few rows at a time so that memory stays bounded."""
        points, sizes = np.column_stack([x, u]), np.abs(self.outcomes.T)
        chunk = max(1, 2**18 // len(self.outcomes))
        for first in range(0, len(points), chunk):
            rows = slice(first, first + chunk)
            y = points[rows] @ self.outcomes.T
            y[np.abs(y) <= ROUNDING * (np.abs(points[rows]) @ sizes)] = 0.0
            yield rows, y


@njit(cache=True)
def _add_moments(y: Floats, probability: Floats, branch: Ints, moments: Floats) -> None:
    for i in range(len(y)):
        for k in range(len(probability)):
            moments[i, branch[k], int(y[i, k] < 0)] += probability[k] * y[i, k] ** 2


@njit(cache=True, fastmath={"reassoc", "contract"})
def _expand(
    outcomes: Floats,
    probability: Floats,
    branch: Ints,
    sign: float,
    gain: Floats,
    weights: Floats,
    gradient: Floats,
    hessian: Floats,
) -> tuple[float, float]:
    n, curved = len(gain), len(hessian) > 0
    gradient[:] = 0.0
    hessian[:] = 0.0
    block = np.empty((min(len(outcomes), 256) if curved else 0, n))  # small enough for the cache
    value = size = 0.0
    filled = 0
    for k in range(len(outcomes)):
        y, terms = sign * outcomes[k, 0], abs(outcomes[k, 0])
        for j in range(n):
            y += outcomes[k, j + 1] * gain[j]
            terms += abs(outcomes[k, j + 1] * gain[j])
        weight = probability[k] * weights[branch[k], int(y < 0)]
        if abs(y) <= ROUNDING * terms:  # on the kink, where the steeper side is the safe model
            y, weight = 0.0, probability[k] * max(weights[branch[k], 0], weights[branch[k], 1])
        value += weight * y * y
        size += weight * terms * terms
        for j in range(n):
            gradient[j] += weight * y * outcomes[k, j + 1]
        if curved:
            root = np.sqrt(weight)
            for j in range(n):
                block[filled, j] = root * outcomes[k, j + 1]
            filled += 1
            if filled == len(block) or k == len(outcomes) - 1:
                hessian += np.dot(block[:filled].T, block[:filled])
                filled = 0
    return value, size
