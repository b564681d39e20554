"""A grid of |x|, and the linear map between functions on it that one step of the system makes.

Between two nodes a function is taken to be linear in x^2. That is exact for the values of a table
of gains, and the same weights split a state between the nodes with its probability and its x^2
both kept. So one map carries values backward and probabilities forward.

A function on the grid is [regime, side, node], and a column counts over (side, node).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from iclq_baselines.gap.grid.outcomes import Outcomes, outcomes_of
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_gym.kernels import helper, kernel
from iclq_gym.model.arrays import SIGNS, Floats, Ints
from iclq_gym.model.noise.law import Law

_LOG_RANGE = 70.0  # of |x| beside the start: from any start, past all that an observation shows
_DENSE_RANGE = 2.0  # of log|x|, in which nodes are about evenly spaced; beyond, they thin out
_DROPPED_BITS = 46  # of a float64, which leaves 64 keys for each doubling of x^2


class _Index(NamedTuple):
    """Finds the node below a number from its leading bits, several times faster than a search."""

    squares: Floats  # of the nodes
    first_key: int
    node_of_key: Ints  # the node at or below the least number that has each key


@dataclass(frozen=True, eq=False)
class Grid:
    """The node 0, then nodes around the size `centre`, with an even number on each side of it."""

    centre: float
    logs: Floats  # of each size beside the centre, ascending

    @classmethod
    def around(cls, centre: float, intervals: int) -> "Grid":
        """A first grid, which thins out away from the centre."""
        reach = np.arcsinh(_LOG_RANGE / _DENSE_RANGE)
        evenly = np.arange(-(intervals // 2), intervals // 2 + 1) / (intervals // 2)
        return cls(centre, _DENSE_RANGE * np.sinh(reach * evenly))

    @property
    def intervals(self) -> int:
        """How many lie between the nodes above 0."""
        return len(self.logs) - 1

    @cached_property
    def sizes(self) -> Floats:
        """The |x| of each node, ascending."""
        return np.append(0.0, self.centre * np.exp(self.logs))

    @cached_property
    def x(self) -> Floats:
        """The state in each column."""
        return np.outer(SIGNS, self.sizes).ravel()

    @property
    def quadrature_points(self) -> int:
        """For each side of a normal law. They grow with the grid, so its error shows theirs."""
        return 2 * self.intervals.bit_length() + 4

    def coarser(self) -> tuple["Grid", Ints]:
        """The grid with half the intervals, and where its nodes are in this one."""
        kept = np.append(0, np.arange(1, len(self.sizes), 2))
        return Grid(self.centre, self.logs[::2]), kept

    def finer(self, factors: Floats) -> "Grid":
        """The grid with about factors[k] intervals in place of its interval k."""
        counts = np.append(0.0, factors.cumsum())
        [below] = counts[self.logs == 0]
        halves = [
            np.linspace(first, last, 2 * math.ceil((last - first) / 2) + 1)
            for first, last in ((0.0, below), (below, counts[-1]))
        ]
        return Grid(self.centre, np.interp(np.append(halves[0], halves[1][1:]), counts, self.logs))

    def locate(self, x: Floats) -> tuple[Ints, Floats, Floats]:
        """For each x the column below it, and the weights of that column and of the next."""
        column, upper = _locate_each(self.index, np.array(x, dtype=np.float64).ravel())
        column, upper = column.reshape(np.shape(x)), upper.reshape(np.shape(x))
        return column, np.maximum(1 - upper, 0.0), upper

    def interpolate(self, functions: Floats, row: Any, regime: Any, x: Floats) -> Floats:
        """Functions [row, regime, side, node], which may be infinite, at any states."""
        column, lower, upper = self.locate(x)
        flat = functions.reshape(*functions.shape[:2], -1)
        below, above = flat[row, regime, column], flat[row, regime, column + 1]
        return times_or_zero(lower, below) + times_or_zero(upper, above)

    @cached_property
    def index(self) -> tuple[Any, ...]:
        """The fields of an _Index. Numba is slow to take a named tuple from Python."""
        squares = self.sizes**2
        first, last = squares[[1, -1]].view(np.int64) >> _DROPPED_BITS
        least_of_key = (np.arange(first, last + 1) << _DROPPED_BITS).view(np.float64)
        nodes = np.searchsorted(squares, least_of_key, "right") - 1
        return tuple(_Index(squares, int(first), np.minimum(nodes, len(squares) - 2)))


class NextStates(NamedTuple):
    """Where some states go under one law."""

    grid: Grid
    outcomes: Outcomes
    successors: Floats  # [branches, regimes]

    @classmethod
    def of(cls, grid: Grid, law: Law, x: Floats, u: Floats) -> "NextStates":
        """For x [states], each under its equally likely controls u [states, draws, n]."""
        return cls(grid, outcomes_of(law, x, u, grid.quadrature_points), law.successors)

    def within_grid(self) -> "NextStates":
        """The same, but a state past the last node stops there, so that probability is kept."""
        last = self.grid.sizes[-1]
        return self._replace(outcomes=self.outcomes._replace(y=self.outcomes.y.clip(-last, last)))

    def expect(self, values: Floats) -> Floats:
        """The mean [states] of the next values [regime, side, node], which may be infinite."""
        flat = values.reshape(len(values), -1)
        is_infinite = np.isinf(flat)
        means = self._mean(np.where(is_infinite, 0.0, flat))
        if is_infinite.any():
            means[self._mean(is_infinite.astype(np.float64)) > 0] = np.inf
        return means

    def spread(self, probability: Floats) -> Floats:
        """Where the states' probabilities go, as [regime, column]."""
        by_branch = np.zeros((len(self.successors), len(self.grid.x)))
        _spread(self.grid.index, *self.outcomes, probability, by_branch)
        return self.successors.T @ by_branch

    def matrix(self) -> sparse.csr_array:
        """The same map as a matrix, from each state to each (regime, column)."""
        y, probability, branch = self.outcomes
        width = len(self.grid.x)
        column, lower, upper = self.grid.locate(y)
        column += branch * width
        weights = np.stack([probability * lower, probability * upper], axis=-1)
        columns = np.stack([column, column + 1], axis=-1)
        first_of_row = np.arange(len(y) + 1) * weights[0].size
        by_branch = sparse.csr_array(
            (weights.ravel(), columns.ravel(), first_of_row), (len(y), len(self.successors) * width)
        )
        return by_branch @ sparse.kron(self.successors, sparse.eye_array(width), format="csr")

    def _mean(self, values: Floats) -> Floats:
        return _mean(self.grid.index, *self.outcomes, self.successors @ values)


@helper(inline=True)
def _locate(index: _Index, x: float) -> tuple[int, float]:
    """The column below x, and the weight of the next. Past the last node, f grows as x^2."""
    squares, square = index.squares, x * x
    key = int(np.float64(square).view(np.int64) >> _DROPPED_BITS) - index.first_key
    node = index.node_of_key[min(max(key, 0), len(index.node_of_key) - 1)]
    while node < len(squares) - 2 and squares[node + 1] <= square:
        node += 1
    low, high = squares[node], squares[node + 1]
    upper = square / high if square > high else (square - low) / (high - low)
    return node + len(squares) * (x < 0), upper


@kernel()
def _locate_each(fields: Any, x: Floats) -> tuple[Ints, Floats]:
    index, column, upper = _Index(*fields), np.empty(len(x), np.int64), np.empty(len(x))
    for i in range(len(x)):
        column[i], upper[i] = _locate(index, x[i])
    return column, upper


@kernel()
def _mean(fields: Any, y: Floats, probability: Floats, branch: Ints, values: Floats) -> Floats:
    index, means = _Index(*fields), np.empty(len(y))
    for state in range(len(y)):
        total, row = 0.0, min(state, len(probability) - 1)
        for k in range(y.shape[1]):
            column, upper = _locate(index, y[state, k])
            below, above = values[branch[k], column], values[branch[k], column + 1]
            total += probability[row, k] * (max(1 - upper, 0.0) * below + upper * above)
        means[state] = total
    return means


@kernel()
def _spread(
    fields: Any, y: Floats, probability: Floats, branch: Ints, now: Floats, later: Floats
) -> None:
    index = _Index(*fields)
    for state in range(len(y)):
        if now[state] == 0:
            continue
        row = min(state, len(probability) - 1)
        for k in range(y.shape[1]):
            column, upper = _locate(index, y[state, k])
            mass = now[state] * probability[row, k]
            later[branch[k], column] += mass * max(1 - upper, 0.0)
            later[branch[k], column + 1] += mass * upper
