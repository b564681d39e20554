"""V* = G[t, belief, side] x^2 for hidden regimes, interpolated on a grid of beliefs.

That G is a lower bound. Advantages against it still sum to a policy's cost less that bound, for
any policy that knows no more than the belief.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from iclq_baselines.policies.belief_grid import BeliefGrid
from iclq_baselines.solver.belief_bounds import WIDTH_OF_BOUNDS, cost_of_controller, solve_on_grid
from iclq_baselines.solver.belief_expectation import expected_value
from iclq_baselines.solver.bellman import Minimiser, minimise
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.growth import Bracket
from iclq_baselines.solver.value_functions.scalar import relative_error
from iclq_baselines.solver.value_functions.value_function import Charge, ValueFunction
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import SIGNS, TINY, Floats, frozen
from iclq_gym.model.systems.hidden import HiddenSystem
from iclq_gym.problem import Problem

_ROUNDING = 1e-7  # of the cost; by so much the bounds may cross
_WIDEST = 0.01  # of the cost: the middle of wider bounds is not given as the optimum
_FIRST_DIVISIONS = {2: 48, 3: 18}
_MULTIPLE = 6  # of the divisions, so that an even belief is a point
_FINER = {2: (1.3, 16.0), 3: (1.2, 4.0)}  # the range of the factor on the divisions, in one round
_FINER_MARGIN = 1.15  # so that one more round is seldom needed
_MOST_POINTS = {"daqp": 400_000, "cvxpy": 3_000}  # over all steps: about half a minute of each
_MOST_NUMBERS = 2**23  # over the points and outcomes of one step
_NO_RATE = "problem: hidden regimes have a finite horizon, and so no growth rate"


class HiddenValueFunction(ValueFunction):
    """`values` is G as [t, point, side], and `gains` is K as [t, point, side, n]."""

    @classmethod
    def solve(cls, problem: Problem, backend: str) -> Self:
        """On ever finer grids, until the bounds are narrow or the work would be too much."""
        minimiser: Minimiser = minimise
        if backend == "cvxpy":
            from iclq_baselines.solver.cvxpy_backend import CvxpyMinimiser

            minimiser = CvxpyMinimiser()
        finest = _finest_grid(problem, backend)
        divisions = min(_FIRST_DIVISIONS[problem.regimes], finest.divisions)
        while True:
            solved = cls._on_grid(problem, replace(finest, divisions=divisions), minimiser)
            low, high = solved.cost_bounds
            shortfall = (high - low) / (WIDTH_OF_BOUNDS[problem.regimes] * low + TINY)
            if shortfall <= 1 or divisions == finest.divisions:
                return solved
            factor = np.clip(_FINER_MARGIN * math.sqrt(shortfall), *_FINER[problem.regimes])
            divisions = min(_MULTIPLE * math.ceil(factor * divisions / _MULTIPLE), finest.divisions)

    @classmethod
    def _on_grid(cls, problem: Problem, grid: BeliefGrid, minimiser: Minimiser) -> Self:
        values, gains, residual = solve_on_grid(problem, grid, minimiser)
        return cls(problem, frozen(values), frozen(gains + 0.0), residual)

    @classmethod
    def least_growth(cls, problem: Problem) -> Bracket:
        raise InputError(_NO_RATE)

    def growth_rate(self) -> float:
        raise InputError(_NO_RATE)

    @cached_property
    def grid(self) -> BeliefGrid:
        """The beliefs at which it has values."""
        return BeliefGrid.of_size(self.problem, self.values.shape[1])

    @property
    def beliefs(self) -> Floats:
        return self.grid.beliefs

    @cached_property
    def cost_bounds(self) -> tuple[float, float]:
        x = self._system.start_x
        low = float(self.value(0, self._system.with_evidence(np.zeros(len(x))), x).mean())
        high = cost_of_controller(self.problem, self.gains)
        if high < low * (1 - _ROUNDING) - self._rounding:
            raise NotConverged(f"the bounds on the optimum cross: {low:.10g} is above {high:.10g}")
        return low, max(high, low)

    @property
    def cost(self) -> float:
        return sum(self.cost_bounds) / 2

    @property
    def cell_axes(self) -> dict[str, int]:
        return {"regime": self.problem.regimes, "side": 2}

    def value(self, t: int, regime: Any, x: Floats) -> Floats:
        beliefs = regime[:, self._system.belief_columns]
        return x**2 * self.grid.interpolate(self.values[t], beliefs, (x < 0).astype(np.int64))

    def cost_after(self, t: int, regime: Any, x: Floats, u: Floats) -> Floats:
        return self._system.shown.stage(t).cost(x, u) + self._expected_next(t, regime, x, u)

    def charge(self, t: int, regime: Any, x: Floats, u: Floats) -> Charge:
        """An advantage is split over the true regimes by the belief, which is their chance."""
        cost = self._system.shown.stage(t).cost(x, u)
        advantage = cost + self._expected_next(t, regime, x, u) - self.value(t, regime, x)
        pairs = 2 * np.arange(self.problem.regimes) + (x < 0)[:, None]
        return Charge(cost, advantage[:, None] * regime[:, self._system.belief_columns], pairs)

    def excess_of(self, gains: Floats) -> Excess:
        """Gains at several points remember only the nearest of them. There is no breakdown."""
        return Excess(cost_of_controller(self.problem, gains) - self.cost_bounds[0])

    def bellman_residual(self) -> float:
        rows = self._system.with_evidence(np.zeros(2 * self.grid.size))
        rows[:, self._system.belief_columns] = self.grid.beliefs.repeat(2, axis=0)
        x, worst = np.tile(SIGNS, self.grid.size), []
        for t, table in enumerate(self.gains):
            gains, cost = table.reshape(len(x), -1), self._system.shown.stage(t).cost
            again = self.cost_after(t, rows, x, gains)
            worst.append(relative_error(self.values[t].ravel(), again, cost, gains))
        return float(np.max(worst))

    def certify(self) -> None:
        low, high = self.cost_bounds
        if not high <= low * (1 + _WIDEST) + self._rounding:
            raise NotConverged(
                f"the optimum is only known to lie between {low:.4g} and {high:.4g}, since the "
                "grid of beliefs is at its limit. Shorten the horizon, or merge regimes or "
                "outcomes that are alike"
            )

    def difference_from(self, other: Self) -> float:
        """On the other's grid, which may be coarser."""
        ours = self._on_grid(self.problem, other.grid, minimise).values
        largest = ours.max(axis=(1, 2), keepdims=True)
        return float((np.abs(ours - other.values) / np.where(largest > 0, largest, 1.0)).max())

    @property
    def _system(self) -> HiddenSystem:
        return HiddenSystem.of(self.problem.system)

    @property
    def _rounding(self) -> float:
        """What is left of an optimal cost of 0."""
        weights = self._system.shown.terminal + self._system.shown.stage(0).cost.q
        return _ROUNDING**2 * weights * self._system.largest_start**2

    def _expected_next(self, t: int, regime: Any, x: Floats, u: Floats) -> Floats:
        step, beliefs = self._system.markov_step(t), regime[:, self._system.belief_columns]
        points = np.column_stack([x, u])
        expected = expected_value(self.grid, step, self.values[t + 1], points, beliefs)
        return self.problem.discount * expected


def _finest_grid(problem: Problem, backend: str) -> BeliefGrid:
    steps = HiddenSystem.of(problem.system).markov_steps.values()
    outcomes = max(len(step.outcomes) for step in steps)
    points = min(_MOST_POINTS[backend] // problem.steps, _MOST_NUMBERS // outcomes)
    return BeliefGrid.of_size(problem, max(points, problem.regimes + 1, 6))
