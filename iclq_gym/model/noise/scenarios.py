"""(A, B) takes one of finitely many values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_gym.kernels import kernel
from iclq_gym.model.arrays import Bools, Floats, Ints, frozen
from iclq_gym.model.noise.law import ROUNDING, Law, Mixture

_LEAST_WEIGHT_RATIO = 1e-4  # of the two sides' weights; below it the correction would cancel
_CHUNK = 2**15  # numbers of y held at a time, few enough for the cache
_LEAST_ROWS = 16  # of those, for the product of matrices to be quick
_BLOCK = 128  # scenarios, few enough for the cache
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

    def moments(self, x: Floats, u: Floats) -> Floats:
        moments = np.zeros((len(x), len(self.successors), 2))
        points, chunk = np.column_stack([x, u]), max(_CHUNK // len(self.outcomes), _LEAST_ROWS)
        law = (self.outcomes, self._largest_entries, self.probability, self.branch)
        for first in range(0, len(points), chunk):
            rows = slice(first, first + chunk)
            _add_moments(*law, points[rows], points[rows] @ self.outcomes.T, moments[rows])
        return moments

    def expand(
        self, sign: float, gain: Floats, weights: Floats, gradient: Floats, hessian: Floats | None
    ) -> tuple[float, float]:
        hessian = _NO_HESSIAN if hessian is None else hessian
        return _expand(self._arrays, sign, gain, weights, gradient, hessian)

    def rows_avoiding(self, sign: float, forbidden: Bools) -> tuple[Floats, Floats]:
        never_above, never_below = forbidden[self.branch].T
        rows = np.vstack([self.outcomes[never_above], -self.outcomes[never_below]])
        return rows[:, 1:], -sign * rows[:, 0]

    @cached_property
    def _arrays(self) -> tuple[Any, ...]:
        """The kernel's arguments, with each branch's E[B'B] where that saves time."""
        B = self.outcomes[:, 1:]
        branches = len(self.successors) if len(B) > len(self.successors) * B.shape[1] else 0
        totals = np.empty((branches, B.shape[1], B.shape[1]))
        for each in range(branches):
            rows = self.branch == each
            totals[each] = (B[rows].T * self.probability[rows]) @ B[rows]
        return self.outcomes, self.outcomes.T.copy(), self.probability, self.branch, totals

    @cached_property
    def _largest_entries(self) -> Floats:
        return np.abs(self.outcomes).max(axis=0)


@kernel()
def _add_moments(
    outcomes: Floats,
    largest_entries: Floats,
    probability: Floats,
    branch: Ints,
    points: Floats,
    y: Floats,
    moments: Floats,
) -> None:
    """From y [points, scenarios]. One that is only the rounding of its terms counts as 0."""
    for i in range(len(y)):
        most_terms = 0.0  # of any scenario, which spares nearly all of them a sum of their own
        for j in range(points.shape[1]):
            most_terms += abs(points[i, j]) * largest_entries[j]
        for k in range(len(probability)):
            if abs(y[i, k]) <= ROUNDING * most_terms:
                terms = 0.0
                for j in range(points.shape[1]):
                    terms += abs(points[i, j] * outcomes[k, j])
                if abs(y[i, k]) <= ROUNDING * terms:
                    continue
            moments[i, np.uint32(branch[k]), np.uint32(y[i, k] < 0)] += (
                probability[k] * y[i, k] ** 2
            )


@kernel(reorders=True)
def _expand(
    arrays: Any, sign: float, gain: Floats, weights: Floats, gradient: Floats, hessian: Floats
) -> tuple[float, float]:
    outcomes, columns, probability, branch, totals = arrays
    count = len(outcomes)
    y, sides = sign * columns[0], np.empty(count, np.uint8)
    terms = np.abs(y)
    for j in range(1, len(columns), 2):  # two columns at a time halves the stores to y and terms
        other = min(j + 1, len(gain))
        first, second = gain[j - 1], gain[other - 1] if other > j else 0.0
        for k in range(count):
            one, two = columns[j, k] * first, columns[other, k] * second
            y[k] += one + two
            terms[k] += abs(one) + abs(two)
    value = size = 0.0
    for k in range(count):
        sides[k] = y[k] < 0
        if abs(y[k]) <= ROUNDING * terms[k]:  # on the kink the steeper side is the safe model
            y[k], sides[k] = 0.0, weights[branch[k], 1] > weights[branch[k], 0]
        weight = probability[k] * weights[branch[k], sides[k]]
        value += weight * y[k] ** 2
        size += weight * terms[k] ** 2
        y[k] *= weight
    for j in range(1, len(columns)):
        slope = 0.0
        for k in range(count):
            slope += columns[j, k] * y[k]
        gradient[j - 1] = slope
    if len(hessian):
        _curvature(outcomes, probability, branch, totals, sides, weights, hessian)
    return value, size


@kernel(reorders=True)
def _curvature(
    outcomes: Floats,
    probability: Floats,
    branch: Ints,
    totals: Floats,
    sides: Any,
    weights: Floats,
    hessian: Floats,
) -> None:
    """E[weight B'B]: all scenarios at the commoner side's weight, then the others corrected."""
    n, common, base = len(hessian), int(2 * sides.sum() > len(sides)), np.zeros(len(weights))
    hessian[:] = 0.0
    for each in range(len(totals)):
        if weights[each, 1 - common] >= _LEAST_WEIGHT_RATIO * weights[each, common]:
            base[each] = weight = weights[each, common]
            for j in range(n):
                for other in range(n):
                    hessian[j, other] += weight * totals[each, j, other]
    left = np.empty((min(len(sides), _BLOCK), n))
    right, filled = np.empty_like(left), 0
    for k in range(len(sides)):
        extra = probability[k] * (weights[branch[k], sides[k]] - base[branch[k]])
        if extra != 0:
            for j in range(n):
                right[filled, j] = outcomes[k, j + 1]
            for j in range(n):
                left[filled, j] = extra * right[filled, j]
            filled += 1
        if filled == len(left) or (filled and k == len(sides) - 1):
            block = np.dot(left[:filled].T, right[:filled])
            for j in range(n):
                for other in range(n):
                    hessian[j, other] += block[j, other]
            filled = 0
