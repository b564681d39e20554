"""A grid of |x|, and one step of the system as a linear map between functions on it.

Between two nodes a function is taken to be linear in x^2. That is exact for the values of a table
of gains, and the same weights split a state between the nodes with its probability and its x^2
both kept. So one map carries values backward and probabilities forward.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iclq_gym.model.arrays import TINY, Floats, Ints
from iclq_gym.model.noise.law import Law

_LOG_RANGE = 70.0  # of |x| beside the start: from any start, past all that an observation shows
_DENSE_RANGE = 2.0  # of log|x|, in which nodes are about evenly spaced; beyond, they thin out
_NORMAL_RANGE = 8.0  # deviations; 1e-15 of a normal law lies beyond


@dataclass(frozen=True)
class Grid:
    """The node 0, then `intervals` + 1 nodes around the size `centre`. Halving keeps every node."""

    centre: float
    intervals: int

    @cached_property
    def sizes(self) -> Floats:
        """The |x| of each node, ascending."""
        reach = np.arcsinh(_LOG_RANGE / _DENSE_RANGE)
        logs = _DENSE_RANGE * np.sinh(reach * np.linspace(-1, 1, self.intervals + 1))
        return np.append(0.0, self.centre * np.exp(logs))

    @property
    def quadrature_points(self) -> int:
        """For each side of a normal law. They grow with the grid, so its error shows theirs."""
        return 4 * self.intervals.bit_length()

    def coarser(self) -> tuple["Grid", Ints]:
        """The grid with half the intervals, and where its nodes are in this one."""
        kept = np.append(0, np.arange(1, len(self.sizes), 2))
        return Grid(self.centre, self.intervals // 2), kept

    def locate(self, x: Floats) -> tuple[Ints, Floats, Floats]:
        """For each x the node below it, flat over (side, node), and its weight and the next one's.

        Past the last node a function is proportional to x^2.
        """
        nodes, squares = self.sizes**2, x**2
        below = np.minimum(np.searchsorted(nodes, squares, "right"), len(nodes) - 1) - 1
        low, high = nodes[below], nodes[below + 1]
        upper = np.where(squares > high, squares / high, (squares - low) / (high - low))
        return below + len(nodes) * (x < 0), np.maximum(1 - upper, 0.0), upper


class Transitions(NamedTuple):
    """Where states go under one law, as [states, outcomes]. Columns are (branch, side, node)."""

    column: Ints
    lower: Floats  # the probability that goes to that node,
    upper: Floats  # and to the one above it
    successors: Floats  # [branches, regimes]

    @classmethod
    def of(cls, grid: Grid, law: Law, x: Floats, u: Floats) -> "Transitions":
        """For x [states], each under its equally likely controls u [states, draws, n]."""
        y, probability, branch = _outcomes(law, x, u, grid.quadrature_points)
        column, lower, upper = grid.locate(y)
        column += branch * 2 * len(grid.sizes)
        shape = (len(x), -1)
        lower, upper = (probability * lower).reshape(shape), (probability * upper).reshape(shape)
        return cls(column.reshape(shape), lower, upper, law.successors)

    def expect(self, values: Floats) -> Floats:
        """The mean [states] of the next values [regime, side, node], which may be infinite."""
        flat = values.reshape(len(values), -1)
        is_infinite = np.isinf(flat)
        means = self._mean(self.successors @ np.where(is_infinite, 0.0, flat))
        if is_infinite.any():
            means[self._mean(self.successors @ is_infinite) > 0] = np.inf
        return means

    def spread(self, probability: Floats, width: int) -> Floats:
        """Where the states' probabilities go, as [regime, width] with width = 2 * nodes."""
        column, size = self.column.ravel(), len(self.successors) * width
        below = np.bincount(column, (probability[:, None] * self.lower).ravel(), size)
        above = np.bincount(column + 1, (probability[:, None] * self.upper).ravel(), size)
        return self.successors.T @ (below + above).reshape(-1, width)

    def matrix(self, width: int) -> sparse.csr_array:
        """The same map as a matrix [states, regime * width]."""
        rows = np.tile(np.indices(self.column.shape)[0].ravel(), 2)
        columns = np.append(self.column, self.column + 1)
        shape = (len(self.column), len(self.successors) * width)
        by_branch = sparse.csr_array((np.append(self.lower, self.upper), (rows, columns)), shape)
        return by_branch @ sparse.kron(self.successors, sparse.eye_array(width), format="csr")

    def _mean(self, by_branch: Floats) -> Floats:
        flat = by_branch.ravel()
        return (self.lower * flat[self.column] + self.upper * flat[self.column + 1]).sum(axis=1)


def _outcomes(law: Law, x: Floats, u: Floats, points: int) -> tuple[Floats, Floats, Ints]:
    """The next x [states, draws, scenarios, ...], with its probability and its branch."""
    probability, centres, spread, branch = law.mixture()
    point = np.concatenate([np.broadcast_to(x[:, None, None], (*u.shape[:2], 1)), u], axis=2)
    mean, probability = point @ centres.T, probability / u.shape[1]
    if not spread.size:
        return mean, probability, branch
    # The values have a kink where x changes sign, so each side gets a Gauss-Legendre rule.
    deviation = np.hypot.reduce(point @ spread, axis=2)[..., None]
    limit = _NORMAL_RANGE * deviation
    kink = (np.clip(-mean, -limit, limit) / np.maximum(deviation, TINY))[..., None]
    nodes, weights = _legendre(points)
    half_widths = [(_NORMAL_RANGE + kink) / 2, (_NORMAL_RANGE - kink) / 2]
    z = np.concatenate(
        [kink + half * (nodes + end) for half, end in zip(half_widths, (-1, 1), strict=True)],
        axis=-1,
    )
    weight = np.concatenate([half * weights for half in half_widths], axis=-1) * np.exp(-z * z / 2)
    weight *= probability[:, None] / weight.sum(axis=-1, keepdims=True)
    return mean[..., None] + deviation[..., None] * z, weight, branch[:, None]


@cache
def _legendre(points: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(points)
