"""The Markov chain that a policy makes of a grid's states: its sums and its probabilities.

Arrays over states are [row, regime, side, node], with a row for each step of a finite horizon and
a single one for an infinite horizon.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from iclq_baselines.gap.grid.nodes import Grid, NextStates
from iclq_baselines.solver.closed_loop import MARGIN
from iclq_baselines.solver.excess import BREAKDOWN_STEPS
from iclq_gym.model.arrays import Bools, Floats
from iclq_gym.problem import Problem

_ROUNDING = 1e-9  # of a sum of probabilities
_AT_LEAST_ONE = 1 - 1e-6  # a convergent series that starts with 1, but for rounding


@dataclass(frozen=True, eq=False)
class Chain:
    """The system under the equally likely controls [row, regime, side, node, draw, n]."""

    problem: Problem
    grid: Grid
    controls: Floats

    def total(self, charges: Floats) -> Floats:
        """The expected discounted sum of charges, none of them negative, from each state on.

        total[t] = charges[t] + discount * E[total[t + 1]]
        """
        problem = self.problem
        if problem.horizon is None:
            flat = _sum_series(problem.discount * self._step, charges.ravel(), self._squares)
            return flat.reshape(charges.shape)
        total = charges.copy()
        for t in reversed(range(problem.horizon - 1)):
            later = [each.expect(total[t + 1]) for each in self._transitions(t)]
            total[t] += problem.discount * np.reshape(later, total[t].shape)
        return total

    def visits(self, sources: Floats) -> Floats:
        """The discounted visits to each state, from these masses in each: `total`, run forward."""
        problem = self.problem
        if problem.horizon is None:
            forward = (problem.discount * self._step.T).tocsr()
            return _sum_series(forward, sources.ravel(), 1 / self._squares).reshape(sources.shape)
        visits = sources.copy()
        for t in range(problem.horizon - 1):
            visits[t + 1] += problem.discount * self._one_step_on(t, visits[t], within_grid=False)
        return visits

    @cached_property
    def start(self) -> Floats:
        """The probability [regime, side, node] of each starting state."""
        problem, width = self.problem, len(self.grid.x)
        column, lower, upper = self.grid.locate(problem.start_x)
        by_node = np.bincount(column, lower, width) + np.bincount(column + 1, upper, width)
        return np.multiply.outer(
            problem.start_regimes, by_node.reshape(2, -1) / len(problem.start_x)
        )

    @cached_property
    def mass(self) -> Floats:
        """[t, regime, side, node] at each step; for an infinite horizon, at the first 100.

        It is the probability, except that past the last node it grows with x^2, as costs do.
        """
        return self._carried_forward(within_grid=False)

    @cached_property
    def probability(self) -> Floats:
        """The same, with all states past the last node counted at that node."""
        is_probability = (self.mass.sum(axis=(1, 2, 3)) < 1 + _ROUNDING).all()
        return self.mass if is_probability else self._carried_forward(within_grid=True)

    @property
    def discounts(self) -> Floats:
        """discount^t, shaped to multiply `mass`."""
        steps = np.arange(len(self.mass), dtype=np.float64)
        return np.power(self.problem.discount, steps)[:, None, None, None]

    @cached_property
    def occupancy(self) -> Floats:
        """The discounted number of visits to each state: infinite at one that is never left."""
        if self.problem.horizon:
            return self.discounts * self.mass
        return self.visits(self.start[None])

    def _carried_forward(self, within_grid: bool) -> Floats:
        horizon = self.problem.horizon
        history = np.empty((horizon or BREAKDOWN_STEPS, *self.start.shape))
        history[0], forward = self.start, None
        if horizon is None:
            forward = (self._matrix(within_grid=True) if within_grid else self._step).T
        for t, now in enumerate(history[:-1]):
            if forward is None:
                history[t + 1] = self._one_step_on(t, now, within_grid)
            else:
                history[t + 1].flat = forward @ now.ravel()
        return history

    def _one_step_on(self, t: int, now: Floats, within_grid: bool) -> Floats:
        pairs = zip(self._transitions(t, within_grid), now, strict=True)
        later = np.sum([each.spread(states.ravel()) for each, states in pairs], axis=0)
        return later.reshape(now.shape)

    def _transitions(self, t: int, within_grid: bool = False) -> list[NextStates]:
        """One for each regime. They are not kept, since those of all steps would fill memory."""
        x, pairs = self.grid.x, zip(self.problem.stage(t).laws, self.controls[t], strict=True)
        each = [NextStates.of(self.grid, law, x, u.reshape(-1, *u.shape[2:])) for law, u in pairs]
        return [transitions.within_grid() for transitions in each] if within_grid else each

    def _matrix(self, within_grid: bool) -> sparse.csr_array:
        blocks = [each.matrix() for each in self._transitions(0, within_grid)]
        return sparse.vstack(blocks, format="csr")

    @cached_property
    def _step(self) -> sparse.csr_array:
        return self._matrix(within_grid=False)

    @property
    def _squares(self) -> Floats:
        """The size of a cost in each state, flat. The node 0 counts as the one above it."""
        sizes = np.maximum(self.grid.sizes, self.grid.sizes[1])
        return np.tile(sizes**2, 2 * self.problem.regimes)


def _sum_series(step: sparse.csr_array, source: Floats, units: Floats) -> Floats:
    """Source + step source + step^2 source + ..., which is infinite where it diverges.

    It is solved in the given units, in which its terms are of one size.
    """
    total = np.where(_can_reach(step, np.isinf(source)), np.inf, 0.0)
    rows = np.flatnonzero(_can_reach(step, source > 0) & (total == 0))
    if not rows.size:
        return total
    scale = sparse.diags_array(units[rows])
    scaled = sparse.diags_array(1 / units[rows]) @ step[rows][:, rows] @ scale
    # With the margin a factor of exactly 1 diverges, and does not make the matrix singular.
    factors = splu(((1 - MARGIN) * sparse.eye_array(len(rows)) - scaled).tocsc())
    total[rows] = units[rows] * factors.solve(source[rows] / units[rows]).clip(0)
    diverges = np.zeros(len(source), dtype=np.bool_)
    diverges[rows] = ~(factors.solve(np.ones(len(rows))) >= _AT_LEAST_ONE)
    return np.where(_can_reach(step, diverges), np.inf, total)


def _can_reach(step: sparse.csr_array, targets: Bools) -> Bools:
    reached = targets
    while (wider := reached | (step @ reached > 0)).sum() > reached.sum():
        reached = wider
    return reached
