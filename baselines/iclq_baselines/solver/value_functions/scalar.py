"""V* = G[t, regime, side] x^2 for a scalar state."""

from typing import Self

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW, Minimiser, minimise
from iclq_baselines.solver.certificate import LEAST_JUDGED, SUMMED_RESIDUAL, check_residual
from iclq_baselines.solver.closed_loop import (
    Loop,
    close_loop,
    costly_pairs,
    geometric_sum,
    is_summable,
    reachable,
    second_moments,
    spectral_radius,
    times_or_zero,
)
from iclq_baselines.solver.excess import BREAKDOWN_STEPS, Excess, excess_over
from iclq_baselines.solver.finite import solve_finite, too_large
from iclq_baselines.solver.growth import Bracket, layers, only_stage
from iclq_baselines.solver.infinite import solve_infinite, too_near_instability
from iclq_baselines.solver.local_qp import UNDERFLOW
from iclq_baselines.solver.value_functions.value_function import Charge, ValueFunction
from iclq_gym.model.arrays import SIGNS, Floats, Ints, frozen
from iclq_gym.model.cost import Cost
from iclq_gym.model.noise.law import Law
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem

_STEPS_AT_A_TIME = 256  # whose residuals are taken together
_LEAST_COMPARED = 1e-3  # of the cost of x: the least size against which two solvers are judged


class ScalarValueFunction(ValueFunction):
    @classmethod
    def solve(cls, problem: Problem, backend: str) -> Self:
        if backend == "daqp":
            return cls.solve_with(problem, minimise)
        from iclq_baselines.solver.cvxpy_backend import CvxpyMinimiser

        return cls.solve_with(problem, CvxpyMinimiser())

    @classmethod
    def solve_with(cls, problem: Problem, minimiser: Minimiser) -> Self:
        """`solve`, with the given minimiser for each regime and side."""
        if problem.horizon is None:
            values, gains, residual = solve_infinite(problem, minimiser)
            return cls(problem, frozen(values[None]), frozen(gains[None] + 0.0), residual)
        values, gains, residual = solve_finite(problem, minimiser)
        solved = cls(problem, frozen(values), frozen(gains + 0.0), residual)
        if solved.cost == np.inf:
            raise too_large(problem)
        return solved

    @classmethod
    def least_growth(cls, problem: Problem) -> Bracket:
        start = problem.start_moments() > 0
        found = layers(only_stage(problem), np.ones_like(start))
        from_start = (layer.bracket for layer in found if start[layer.pairs].any())
        return next(from_start, Bracket(0.0, 0.0))

    @property
    def cost(self) -> float:
        return float(times_or_zero(self.problem.start_moments(), self.values[0]).sum())

    @property
    def cell_axes(self) -> dict[str, int]:
        return {"regime": self.problem.regimes, "side": 2}

    def value(self, t: int, regime: Ints, x: Floats) -> Floats:
        return times_or_zero(x**2, self.values[t, regime, (x < 0).astype(int)])

    def cost_after(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        return self.problem.stage(t).cost(x, u) + self._expected_next(t, regime, x, u)

    def charge(self, t: int, regime: Ints, x: Floats, u: Floats) -> Charge:
        cost, later = self.problem.stage(t).cost(x, u), self._expected_next(t, regime, x, u)
        advantage = excess_over(cost + later, self.value(t, regime, x))
        return Charge(cost, advantage[:, None], (2 * regime + (x < 0))[:, None])

    def excess_of(self, gains: Floats) -> Excess:
        """The sum over steps and pairs of E[x^2; pair] times the gain's advantage."""
        problem = self.problem
        if problem.horizon is None:
            return self._infinite_horizon_excess(close_loop(problem.stage(0), gains[0]))
        steps = enumerate(second_moments(problem, gains, problem.start_moments()))
        terms = np.array(
            [times_or_zero(mass, self._advantages(t, loop)) for t, (mass, loop) in steps]
        )
        with np.errstate(over="ignore"):
            return Excess(terms.sum(), breakdown=terms.reshape(gains.shape[:3]))

    def bellman_residual(self) -> float:
        problem, worst = self.problem, []
        later = problem.discount * (self.values[1:] if problem.horizon else self.values)
        later = np.where(later > OVERFLOW, np.inf, later)
        stride = _STEPS_AT_A_TIME if len(problem.stages) == 1 else 1
        for first in range(0, problem.steps, stride):
            steps, stage = slice(first, min(first + stride, problem.steps)), problem.stage(first)
            again = _costs_by_step(stage, self.gains[steps], later[steps])
            worst.append(relative_error(self.values[steps], again, stage.cost, self.gains[steps]))
        return float(np.max(worst))

    def certify(self) -> None:
        if self.problem.horizon:
            return
        stage, discount = self.problem.stage(0), self.problem.discount
        [values], [gains] = self.values, self.gains
        (c, L), paying = close_loop(stage, gains), ((values > 0) & (values < np.inf)).ravel()
        if not is_summable(discount, spectral_radius(L, paying)):
            raise too_near_instability()
        summed = np.where(paying, geometric_sum(discount * L, c, paying), values.ravel())
        error = relative_error(values, summed.reshape(values.shape), stage.cost, gains)
        check_residual(SUMMED_RESIDUAL, error)

    def growth_rate(self) -> float:
        return self._rate_from_start(close_loop(self.problem.stage(0), self.gains[0]))

    def difference_from(self, other: Self) -> float:
        finite = np.isfinite(self.values)
        ours, theirs = self.values[finite], other.values[finite]
        cost_of_x = self.problem.terminal + self.problem.stage(0).cost.q
        sizes = np.maximum(ours, _LEAST_COMPARED * (cost_of_x or 1.0))
        return float((np.abs(ours - theirs) / sizes).max(initial=0.0))

    def _expected_next(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        expected, laws = np.empty(len(x)), self.problem.stage(t).laws
        for present in np.unique(regime):
            rows, law = regime == present, laws[present]
            expected[rows] = expected_value(law.moments(x[rows], u[rows]), law, self.next_values(t))
        return expected

    def _infinite_horizon_excess(self, loop: Loop) -> Excess:
        discount, mass = self.problem.discount, self.problem.start_moments().ravel()
        rate, costly = self._rate_from_start(loop), costly_pairs(loop, mass > 0)
        if not is_summable(discount, spectral_radius(loop.L, costly)):
            return Excess(np.inf, growth_rate=rate)
        forward, masses = discount * loop.L.T * costly[:, None], [mass * costly]
        for _ in range(BREAKDOWN_STEPS - 1):
            masses.append(forward @ masses[-1])
        masses[-1] = geometric_sum(forward, masses[-1], costly)
        terms = times_or_zero(np.array(masses), self._advantages(0, loop))
        return Excess(terms.sum(), breakdown=terms.reshape(len(terms), -1, 2), growth_rate=rate)

    def _rate_from_start(self, loop: Loop) -> float:
        return spectral_radius(loop.L, reachable(loop.L, self.problem.start_moments().ravel() > 0))

    def _costs_of(self, t: int, loop: Loop) -> Floats:
        """Q* of each pair's gain, at |x| = 1."""
        return loop.c + times_or_zero(loop.L, self.next_values(t).ravel()).sum(axis=1)

    def _advantages(self, t: int, loop: Loop) -> Floats:
        return excess_over(self._costs_of(t, loop), self.values[t].ravel())


def relative_error(values: Floats, again: Floats, cost: Cost, gains: Floats) -> float:
    """The largest relative difference of values [...] from what their gains [..., n] cost."""
    terms = cost.q + gains**2 @ cost.R.diagonal()
    sizes = np.maximum(np.maximum(values, again), LEAST_JUDGED * terms + UNDERFLOW / LEAST_JUDGED)
    with np.errstate(invalid="ignore"):  # two infinite values agree, and one gives NaN
        return float(np.where(values == again, 0.0, np.abs(again - values) / sizes).max())


def _costs_by_step(stage: Stage, gains: Floats, next_values: Floats) -> Floats:
    """Q* [t, regime, side] of gains at |x| = 1, given the discounted values after each step."""
    steps, costs = len(gains), stage.cost(SIGNS, gains)
    x = np.tile(SIGNS, steps)
    for regime, law in enumerate(stage.laws):
        moments = law.successors.T @ law.moments(x, gains[:, regime].reshape(len(x), -1))
        by_pair = times_or_zero(moments.reshape(steps, 2, -1), next_values.reshape(steps, 1, -1))
        costs[:, regime] += by_pair.sum(axis=2)
    return costs


def expected_value(moments: Floats, law: Law, values: Floats) -> Floats:
    """E[y^2 values(next pair)] from a law's moments; the values may be infinite."""
    infinite = np.isinf(values)
    flat = moments.reshape(len(moments), -1)
    total = flat @ (law.successors @ np.where(infinite, 0.0, values)).ravel()
    if infinite.any():
        total[flat @ (law.successors @ infinite).ravel() > 0] = np.inf
    return total
