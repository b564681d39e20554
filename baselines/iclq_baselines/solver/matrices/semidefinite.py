"""The second solver of matrices: semidefinite programs, solved by Clarabel.

P is the largest form for which  (x, u)' cost (x, u) + discount E[x_next' P x_next] >= x'Px  at
every (x, u). That is a linear matrix inequality, and it needs no gain and no inverse.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from iclq_baselines.solver.matrices.riccati import Solved
from iclq_baselines.solver.matrices.subspaces import costly_directions
from iclq_gym.errors import NotConverged
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem

_TOLERANCES = (1e-11, 1e-10, 1e-9, 1e-8)  # Clarabel's, until it meets one
_NO_EFFECT = 1e-10  # of the largest curvature in u: Clarabel's error hides a smaller one


def solve_by_programs(problem: Problem, system: MatrixSystem) -> Solved:
    """One program for each step and regime, or a single one for an infinite horizon."""
    check_limit("backend", system.states, "states for cvxpy")
    regimes, states = len(system.laws), system.states
    if problem.horizon is None:
        values = later = _largest_fixed_point(system, problem.discount)[None]
    else:
        values = np.tile(system.terminal, (problem.horizon + 1, regimes, 1, 1))
        for t in reversed(range(problem.horizon)):
            for regime, law in enumerate(system.laws):
                form = system.cost + problem.discount * _expect(law, values[t + 1])
                values[t, regime] = _largest_below(form, states)
        later = values[1:]
    gains = [
        [_gain(system.cost + problem.discount * _expect(law, P), states) for law in system.laws]
        for P in later
    ]
    return Solved(values, np.array(gains))


def _largest_below(form: Floats, states: int) -> Floats:
    """The largest P with x'Px <= (x, u)' form (x, u)."""
    units = _units(form)
    P = cp.Variable((states, states), symmetric=True)
    of_x = np.eye(states, len(form))
    _maximise(cp.trace(P), [form / np.outer(units, units) - of_x.T @ P @ of_x >> 0])
    return np.asarray(P.value) * np.outer(units[:states], units[:states])


def _largest_fixed_point(system: MatrixSystem, discount: float) -> Floats:
    """Among forms that are 0 in the free directions. A first answer gives the second its units."""
    costly = costly_directions(system).subspace
    bases = [rows[:rank] for rows, rank in zip(costly.from_state, costly.ranks, strict=True)]
    values = np.zeros((len(bases), system.states, system.states))
    if not any(map(len, bases)):
        return values
    of_x = np.eye(system.states, len(system.cost))
    for _ in range(2):
        forms = [system.cost + discount * _expect(law, values) for law in system.laws]
        P, traces = [], []
        for basis, to_state, form in zip(bases, costly.to_state, forms, strict=True):
            unknown = (
                cp.Variable((len(basis),) * 2, symmetric=True) if len(basis) else np.zeros((0, 0))
            )
            units = _units(to_state.T @ of_x @ form @ of_x.T @ to_state)
            rows = units[: len(basis), None] * basis
            P.append(rows.T @ unknown @ rows + cp.Constant(np.zeros(values.shape[1:])))
            traces += [cp.trace(unknown)] if len(basis) else []
        inequalities = []
        for law, form, own in zip(system.laws, forms, P, strict=True):
            slack = system.cost + discount * _expect(law, P) - of_x.T @ own @ of_x
            inequalities.append(cp.multiply(slack, 1 / np.outer(_units(form), _units(form))) >> 0)
        _maximise(sum(traces), inequalities)
        values = np.array([own.value for own in P])
    return values


def _expect(law: MatrixLaw, P: Any) -> Any:
    """E[F' P[next regime] F], for arrays or for unknowns, as a linear map of P's entries."""
    (factors, weights), width = law.with_additive_terms(), law.factors.shape[2]
    total: Any = 0.0
    for regime in np.flatnonzero(weights.any(axis=0)):
        products = np.einsum("k,kac,kbd->cdab", weights[:, regime], factors, factors, optimize=True)
        total = total + products.reshape(width**2, -1) @ P[regime].flatten(order="C")
    return total.reshape((width, width), order="C")


def _gain(form: Floats, states: int) -> Floats:
    units = _units(form)[states:, None]
    curvature = form[states:, states:] / units / units.T
    return -np.linalg.pinv(curvature, rtol=_NO_EFFECT) @ (form[states:, :states] / units) / units


def _units(form: Floats) -> Floats:
    return np.sqrt(np.where(form.diagonal() > 0, form.diagonal(), 1.0))


def _maximise(objective: Any, inequalities: list[Any]) -> None:
    program = cp.Problem(cp.Maximize(objective), inequalities)
    for tolerance in _TOLERANCES:
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                program.solve(solver=cp.CLARABEL, **options)
        except cp.SolverError:
            continue
        if program.status == cp.OPTIMAL:
            return
    raise NotConverged(f"Clarabel did not solve the semidefinite program: it is {program.status}")
