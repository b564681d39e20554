"""V* = x' P[t, regime] x for matrices."""

from functools import cached_property
from typing import Self

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.closed_loop import is_summable
from iclq_baselines.solver.excess import BREAKDOWN_STEPS, Excess
from iclq_baselines.solver.growth import Bracket
from iclq_baselines.solver.matrices import riccati, subspaces
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.growth import least_growth
from iclq_baselines.solver.matrices.step import with_state
from iclq_baselines.solver.value_functions.value_function import Charge, ValueFunction
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import TINY, Floats, Ints, frozen
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem

_LEAST_JUDGED = 1e-6  # of the largest value: the least size against which a residual is judged
_LEAST_COMPARED = 1e-3  # the same, for a difference between two solvers
_VALUE_ROUNDING = 1e-14  # of the terms that cancel in a cost: a smaller one is 0
_INFINITE_EXCESS = 1e150  # far enough below OVERFLOW that no cut moment goes unnoticed
_MOST_CANCELLED = 1e10  # times the cost: the rounding of larger terms would reach its sixth digit
_CLEARLY_STABLE = 1e-4  # a radius further below 1 / discount is no accident of rounding


class MatrixValueFunction(ValueFunction):
    """`values` is P as [t, regime, m, m], and `gains` is K as [t, regime, n, m].

    The advantage is (u - K x)' C (u - K x), with C the curvature of Q* in u, so nothing cancels.
    """

    @classmethod
    def solve(cls, problem: Problem, backend: str) -> Self:
        system = MatrixSystem.of(problem.system)
        values, gains = riccati.solve_riccati(problem, system)  # also the verdict on existence
        if backend == "cvxpy":
            from iclq_baselines.solver.matrices.semidefinite import solve_by_programs

            values, gains = solve_by_programs(problem, system)
        return cls(problem, frozen(values), frozen(gains), _slope_residual(problem, values, gains))

    @classmethod
    def least_growth(cls, problem: Problem) -> Bracket:
        system = MatrixSystem.of(problem.system)
        return least_growth(system, subspaces.lasting(system)).bracket

    @property
    def cost(self) -> float:
        terms = self._system.start_moments() * self.values[0]
        return float(terms.sum()) if terms.sum() > _VALUE_ROUNDING * np.abs(terms).sum() else 0.0

    @property
    def cells(self) -> tuple[int, ...]:
        return (self.problem.regimes,)

    def value(self, t: int, regime: Ints, x: Floats) -> Floats:
        values = np.empty(len(x))
        for present in np.unique(regime):
            values[regime == present] = _form_at(self.values[t, present], x[regime == present])
        return values

    def cost_after(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        return self.value(t, regime, x) + self.charge(t, regime, x, u).advantage[:, 0]

    def charge(self, t: int, regime: Ints, x: Floats, u: Floats) -> Charge:
        advantage = np.empty(len(x))
        for present in np.unique(regime):
            rows = regime == present
            deviation = u[rows] - x[rows] @ self.gains[t, present].T
            advantage[rows] = _form_at(self._curvatures[t, present], deviation)
        cost = _form_at(self._system.cost, np.hstack([x, u]))
        return Charge(cost, advantage[:, None], regime[:, None])

    def excess_of(self, gains: Floats) -> Excess:
        """The sum over steps and regimes of the trace of E[x x'; regime] times the advantage."""
        deviation = gains - self.gains
        with np.errstate(over="ignore", invalid="ignore"):
            advantages = deviation.swapaxes(2, 3) @ self._curvatures @ deviation
            if self.problem.horizon is None:
                return self._infinite_horizon_excess(gains[0], advantages[0])
            return self._finite_horizon_excess(gains, advantages)

    def bellman_residual(self) -> float:
        worst = 0.0
        for t, gains in enumerate(self.gains):
            points = np.array([with_state(gain) for gain in gains])
            again = points.swapaxes(1, 2) @ _q_forms(self.problem, self.values, t) @ points
            worst = max(worst, riccati.relative_difference(self.values[t], again, _LEAST_JUDGED))
        return worst

    def growth_rate(self) -> float:
        return self._rate_from_start(self.gains[0])

    def difference_from(self, other: Self) -> float:
        steps = zip(self.values, other.values, strict=True)
        return max(riccati.relative_difference(*pair, _LEAST_COMPARED) for pair in steps)

    @property
    def _system(self) -> MatrixSystem:
        return MatrixSystem.of(self.problem.system)

    @cached_property
    def _curvatures(self) -> Floats:
        """R + discount E[B'PB], as [t, regime, n, n]."""
        states = self.problem.states
        return np.array(
            [
                _q_forms(self.problem, self.values, t)[:, states:, states:]
                for t in range(self.problem.steps)
            ]
        )

    def _next_moments(self, gains: Floats, moments: Floats) -> Floats:
        by_regime = zip(self._system.laws, map(with_state, gains), moments, strict=True)
        return np.sum([law.next_moments(T @ X @ T.T) for law, T, X in by_regime], axis=0)

    def _finite_horizon_excess(self, gains: Floats, advantages: Floats) -> Excess:
        moments, products = self._system.start_moments(), np.empty(advantages.shape)
        for t, table in enumerate(gains):
            products[t] = moments * advantages[t]
            # A mode that costs nothing may grow past any bound.
            later = self.problem.discount * self._next_moments(table, moments)
            moments = later.clip(-OVERFLOW, OVERFLOW)
        terms = products.sum(axis=(2, 3)).clip(0.0)
        if not terms.sum() < _INFINITE_EXCESS:
            return Excess(np.inf)
        if np.abs(products).sum() > _MOST_CANCELLED * (terms.sum() + (self.cost or 1.0)):
            raise NotConverged(
                "x grows so far in directions that cost nothing that rounding hides the cost"
            )
        return Excess(terms.sum(), breakdown=terms)

    def _infinite_horizon_excess(self, gains: Floats, advantages: Floats) -> Excess:
        system, discount = self._system, self.problem.discount
        rate = self._rate_from_start(gains)
        counted = subspaces.within(
            subspaces.observable_subspace(system, gains),
            subspaces.reachable_subspace(system, gains),
        )
        loop = MatrixLoop(system, gains, counted)
        if not loop.stability_margin(discount):
            if is_summable(discount, loop.spectral_radius() + _CLEARLY_STABLE):
                raise NotConverged("the policy is stable, but rounding hides its cost")
            return Excess(np.inf, growth_rate=rate)
        masses = [loop.pack(system.start_moments())]
        for _ in range(BREAKDOWN_STEPS - 1):
            masses.append(discount * masses[-1] @ loop.L)
        masses[-1] = loop.summation(discount, forward=True)(masses[-1])
        by_regime = loop.pack(advantages)[:, None] * (
            loop.regime_of[:, None] == np.arange(len(gains))
        )
        terms = (np.array(masses) @ by_regime).clip(0.0)
        return Excess(terms.sum(), breakdown=terms, growth_rate=rate)

    def _rate_from_start(self, gains: Floats) -> float:
        """The state that stays at 1 is left out, or no loop with additive noise would be stable."""
        bases = subspaces.reachable_subspace(self._system, gains)
        if self._system.has_constant:
            others = subspaces.full_space(self._system)
            others[:, -1] = 0.0
            bases = subspaces.within(bases, others)
        return MatrixLoop(self._system, gains, bases).spectral_radius()


def _q_forms(problem: Problem, values: Floats, t: int) -> Floats:
    """Q* as a form in (x, u), for each regime."""
    system = MatrixSystem.of(problem.system)
    later = problem.discount * values[t + 1 if problem.horizon else 0]
    return np.array([system.cost + law.expect(later) for law in system.laws])


def _slope_residual(problem: Problem, values: Floats, gains: Floats) -> float:
    """The slope of Q* in u at the optimal gain, beside the terms that cancel in it."""
    worst, states = 0.0, problem.states
    for t, table in enumerate(gains):
        for form, gain in zip(_q_forms(problem, values, t), table, strict=True):
            units = np.sqrt(np.abs(form.diagonal()))
            terms = np.outer(units[states:], units @ np.abs(with_state(gain)))
            slope = form[states:] @ with_state(gain)
            worst = max(worst, float(np.abs(slope).max() / max(terms.max(), TINY)))
    return worst


def _form_at(form: Floats, points: Floats) -> Floats:
    """Point' form point for each row, without rounding's negatives."""
    return np.einsum("ij,ij->i", points @ form, points).clip(0.0)


VALUE_FUNCTION = MatrixValueFunction
