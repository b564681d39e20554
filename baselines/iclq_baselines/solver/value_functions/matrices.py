"""V* = x' P[t, regime] x for matrices."""

from functools import cached_property
from typing import Self

import numpy as np

from iclq_baselines.solver.certificate import SUMMED_RESIDUAL, check_residual
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.growth import Bracket
from iclq_baselines.solver.infinite import LEAST_MARGIN
from iclq_baselines.solver.matrices import excess, residuals, riccati, subspaces
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.growth import least_growth
from iclq_baselines.solver.matrices.stable_rival import require_same_as_dlqr
from iclq_baselines.solver.value_functions.value_function import Charge, ValueFunction
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Floats, Ints, frozen
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem

_LEAST_COMPARED = 1e-3  # of the largest value: the least size against which two solvers are judged
_VALUE_ROUNDING = 1e-14  # of the terms that cancel in a cost: a smaller one is 0
_LEAST_COST = 1e-9  # of the same: their rounding would reach the seventh digit of a smaller one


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
        slope = residuals.slope_residual(system, gains, _next_values(problem, values))
        solved = cls(problem, frozen(values), frozen(gains), slope)
        if problem.is_state_space_model and problem.horizon is None:
            require_same_as_dlqr(system, problem.discount, gains[0], solved.cost)
        return solved

    @classmethod
    def least_growth(cls, problem: Problem) -> Bracket:
        system = MatrixSystem.of(problem.system)
        return least_growth(system, subspaces.lasting(system)).bracket

    @property
    def cost(self) -> float:
        terms = self._system.start_moments() * self.values[0]
        return float(terms.sum()) if terms.sum() > _VALUE_ROUNDING * np.abs(terms).sum() else 0.0

    @property
    def cell_axes(self) -> dict[str, int]:
        return {"regime": self.problem.regimes}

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
        problem, deviation = self.problem, gains - self.gains
        with np.errstate(over="ignore", invalid="ignore"):
            if problem.horizon is None:
                advantage = excess.Advantage(deviation[0], self._curvatures[0])
                return excess.over_infinite_horizon(problem, gains[0], advantage, self.cost)
            advantage = excess.Advantage(deviation, self._curvatures)
            return excess.over_finite_horizon(problem, gains, advantage, self.cost)

    def bellman_residual(self) -> float:
        backup, values = self._back_up(), self.values[: len(self.gains)]
        return backup.relative(backup.costs - values, values)

    def certify(self) -> None:
        later = _next_values(self.problem, self.values)
        check_residual("KKT residual", residuals.slope_residual(self._system, self.gains, later))
        if self.problem.horizon is None:
            self._certify_fixed_point()
        terms = self._system.start_moments() * self.values[0]
        if terms.sum() < _LEAST_COST * np.abs(terms).sum() and not self._starts_free():
            raise NotConverged(
                "the start is so much cheaper than the states around it that rounding hides its "
                "cost. Lower the largest weights, or start from more states"
            )

    def growth_rate(self) -> float:
        return excess.growth_from_start(self._system, self.gains[0])

    def difference_from(self, other: Self) -> float:
        """Each entry in the units of its row and its column."""
        units = subspaces.full_space(self._system).units[0]
        ours, theirs = (each.values / units / units[:, None] for each in (self, other))
        diagonal = ours.diagonal(axis1=2, axis2=3)
        largest = diagonal.max(axis=(1, 2), keepdims=True)
        sizes = np.sqrt(np.maximum(diagonal, _LEAST_COMPARED * np.maximum(largest, 1.0)))
        return float((np.abs(ours - theirs) / sizes[..., None] / sizes[..., None, :]).max())

    @property
    def _system(self) -> MatrixSystem:
        return MatrixSystem.of(self.problem.system)

    @cached_property
    def _curvatures(self) -> Floats:
        return residuals.curvatures(self._system, _next_values(self.problem, self.values))

    def _back_up(self) -> residuals.Backup:
        return residuals.back_up(self._system, self.gains, _next_values(self.problem, self.values))

    def _certify_fixed_point(self) -> None:
        discount, costly = self.problem.discount, subspaces.costly_directions(self._system).subspace
        loop = MatrixLoop(self._system, self.gains[0], costly).conditioned(discount)
        if loop.stability_margin(discount) < LEAST_MARGIN:
            raise riccati.lost_in_rounding()
        # What the gains cost for ever. It is 0 in the free directions, as the least solution is.
        start, from_state = (
            loop.operator.pack_values(self.values[0]),
            loop.operator.subspace.from_state,
        )
        own = loop.operator.unpack(loop.summation(loop.c, discount, start=start, passes=1).total)
        errors = from_state.mT @ own @ from_state - self.values
        check_residual(SUMMED_RESIDUAL, self._back_up().relative(errors, self.values))

    def _starts_free(self) -> bool:
        """Whether some policy pays nothing from the start, so that a cost of 0 is right."""
        costly = subspaces.costly_directions(self._system).subspace
        return subspaces.misses_start(self._system, costly.from_state)


def _next_values(problem: Problem, values: Floats) -> Floats:
    """The discounted values after each step."""
    return problem.discount * (values[1:] if problem.horizon else values)


def _form_at(form: Floats, points: Floats) -> Floats:
    """Point' form point for each row, without rounding's negatives."""
    return np.einsum("ij,ij->i", points @ form, points).clip(0.0)
