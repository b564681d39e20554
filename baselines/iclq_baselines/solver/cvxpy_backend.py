"""The second solver: each minimisation as one conic program, solved by Clarabel.

It shares no formula with the first. With y = above - below and both parts non-negative, the
objective is a plain convex quadratic.
"""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np

from iclq_baselines.solver.newton import Minimum
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import Floats
from iclq_gym.model.cost import Cost
from iclq_gym.model.noise.law import Law
from iclq_gym.model.polytope import Polytope

_TOLERANCE = 1e-11  # Clarabel's, at the first attempt
_LOOSER_TOLERANCES = (1e-9, 1e-8)  # at later attempts
_REGULARISATIONS = (1e-8, 1e-6, 1e-10)  # each is tried at each tolerance
_LEAST_SIZE = 1e-3  # of the weights: keeps the scaling finite where the objective is near 0
_LEAST_WEIGHT = 1e-13  # added to the scaled weights


class CvxpyMinimiser:
    """Compiles each program once, and solves it again with new parameters."""

    def __init__(self, tolerance: float = _TOLERANCE) -> None:
        self._tolerance = tolerance
        self._programs: dict[tuple[Cost, Polytope, Law], _Program] = {}

    def __call__(
        self, cost: Cost, polytope: Polytope, law: Law, sign: float, weights: Floats, gain: Floats
    ) -> Minimum:
        key = (cost, polytope, law)
        if key not in self._programs:
            self._programs[key] = _Program(cost, polytope, law, weights.max())
        return self._programs[key].solve(sign, weights, gain, self._tolerance)


class _Program:
    def __init__(self, cost: Cost, polytope: Polytope, law: Law, typical_weight: float) -> None:
        self.probability, outcomes, spread, self.branch = law.mixture()
        if spread.size:
            raise InputError(
                'backend: the second solver, "cvxpy", solves scenario problems only, not Gaussian '
                "noise"
            )
        self.cost, self.polytope, self.A, self.B = cost, polytope, outcomes[:, 0], outcomes[:, 1:]
        typical = max(typical_weight, cost.q) or 1.0
        curvature = np.diag(cost.R) / typical + self.probability @ self.B**2
        self.unit = np.where(curvature > 0, curvature, polytope.units**-2.0) ** -0.5
        self.typical = typical

        count = len(self.A)
        self.scaled = cp.Variable(polytope.controls)
        above, below = cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
        self.sign, self.cost_scale = cp.Parameter(), cp.Parameter(nonneg=True)
        self.linear = cp.Parameter(polytope.controls)
        self.masses = [cp.Parameter(count, nonneg=True) for _ in range(2)]
        R = cost.R * np.outer(self.unit, self.unit) / typical
        objective = (
            self.cost_scale * cp.quad_form(self.scaled, cp.psd_wrap(R))
            + self.linear @ self.scaled
            + self.masses[0] @ cp.square(above)
            + self.masses[1] @ cp.square(below)
        )
        constraints = [above - below == self.sign * self.A + (self.B * self.unit) @ self.scaled]
        rows = polytope.H * self.unit
        lengths = np.linalg.norm(rows, axis=1)
        if (kept := lengths > 0).any():
            unit_rows = rows[kept] / lengths[kept, None]
            constraints.append(unit_rows @ self.scaled <= polytope.d[kept] / lengths[kept])
        self.program = cp.Problem(cp.Minimize(objective), constraints)

    def solve(self, sign: float, weights: Floats, start: Floats, tightest: float) -> Minimum:
        masses = self.probability[:, None] * weights[self.branch]
        floor = _LEAST_SIZE * max(weights.max(), self.cost.q)
        size = max(self._objective(sign, masses, start), floor) or self.typical
        self.sign.value, self.cost_scale.value = sign, self.typical / size
        self.linear.value = 2 * sign * self.cost.S * self.unit / size
        # Without a trace of weight, `above` and `below` could both grow without bound.
        self.masses[0].value, self.masses[1].value = masses.T / size + _LEAST_WEIGHT
        for tolerance, damping in product((tightest, *_LOOSER_TOLERANCES), _REGULARISATIONS):
            if self._attempt(tolerance, damping):
                gain = self.polytope.project(np.asarray(self.scaled.value) * self.unit)
                value = self._objective(sign, masses, gain)
                return Minimum(value, gain, tolerance, size)
        raise NotConverged("Clarabel did not converge on a minimisation of the recursion")

    def _attempt(self, tolerance: float, damping: float) -> bool:
        """Degenerate programs converge under some of Clarabel's regularisations and not others."""
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                self.program.solve(
                    solver=cp.CLARABEL,
                    warm_start=False,
                    static_regularization_constant=damping,
                    **tolerances,
                )
        except cp.SolverError:
            return False
        return self.program.status == cp.OPTIMAL

    def _objective(self, sign: float, masses: Floats, gain: Floats) -> float:
        y = sign * self.A + self.B @ gain
        now = gain @ self.cost.R @ gain + 2 * sign * self.cost.S @ gain + self.cost.q
        return max(float(now + np.where(y >= 0, masses[:, 0], masses[:, 1]) @ y**2), 0.0)
