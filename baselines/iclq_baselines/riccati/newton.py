"""One minimisation of the Riccati recursion:

    min over H K <= d of  K'RK + 2 s S'K + q + E[weight y^2],   y = A s + B K.

The objective is convex and once differentiable. Each iteration solves the QP of its local
quadratic model with DAQP, and a line search guards against cycling between pieces.
"""

from typing import Any, NamedTuple

import daqp
import numpy as np
from numba import njit

from iclq_gym.arrays import Floats
from iclq_gym.cost import COST_ROUNDING, Cost
from iclq_gym.errors import NotConverged
from iclq_gym.noise.law import Law
from iclq_gym.polytope import Polytope

_ITERATIONS = 500
_FIRST_RIDGE = 1e-12
_NO_HESSIAN = np.empty((0, 0))
_UNDERFLOW = 1e-290


class Minimum(NamedTuple):
    value: float
    gain: Floats
    residual: float  # of the KKT conditions, relative to the size of their terms
    size: float  # the value, were nothing to cancel in it


def newton(
    cost: Cost, polytope: Polytope, law: Law, sign: float, weights: Floats, gain: Floats
) -> Minimum:
    """Minimise from a feasible gain. The residual is infinite if the iteration failed."""
    n = len(gain)
    gradient, hessian, slope = np.empty(n), np.empty((n, n)), np.empty(n)
    faces = (polytope.lower, polytope.upper, polytope.normals, polytope.offsets, polytope.units)
    is_slanted = len(polytope.offsets) > 0

    def evaluate(at: Floats, gradient: Floats, hessian: Floats | None) -> tuple[float, float]:
        noise = law.expand(sign, at, weights, gradient, hessian)
        curvature = _NO_HESSIAN if hessian is None else hessian
        return _add_cost(cost.matrix, sign, at, *noise, gradient, curvature)

    ridge = 0.0
    for _ in range(_ITERATIONS):
        value, size = evaluate(gain, gradient, hessian)
        if value < _UNDERFLOW:  # the objective is never negative
            return Minimum(0.0, gain, 0.0, size)
        if value < 1e-16 * size and value < 0.01 * _rounding(cost, gain):
            return Minimum(value, gain, 0.0, size)
        if ridge > 1e8:
            break
        qp, scale, norms = _scaled_qp(value, gradient, hessian, ridge, gain, faces)
        step, _, status, info = daqp.solve(*qp, primal_tol=1e-13, zero_tol=1e-14, eps_prox=0)
        trial, predicted = _take_step(gain, step, info["lam"], scale, gradient, faces)
        if status < 1 or not predicted > -1e-12 * size:
            ridge = max(100 * ridge, _FIRST_RIDGE)
            continue
        if is_slanted:
            trial = polytope.project(trial)
        new_value, new_size = evaluate(trial, slope, None)
        residual = _kkt_residual(
            value, new_size, slope, info["lam"], qp, scale, norms, trial - gain
        )
        if residual * new_size <= 1e-11 * new_value:
            return Minimum(new_value, trial, residual, new_size)
        noise = 1e-15 * np.sqrt(value) * np.sqrt(size) + 2 * _rounding(cost, gain)
        if max(predicted, abs(value - new_value)) <= noise and residual <= 1e-7:
            return Minimum(new_value, trial, residual, new_size)
        if new_value > value - 0.1 * predicted + noise:
            trial = _line_search(evaluate, gain, trial, slope)
            if trial is gain:
                ridge = max(1e4 * ridge, _FIRST_RIDGE)
        gain, ridge = trial, ridge / 10
    return Minimum(value, gain, np.inf, size)


def _rounding(cost: Cost, gain: Floats) -> float:
    """How finely the step cost is known at this gain."""
    return float(COST_ROUNDING * (cost.q + gain**2 @ cost.R.diagonal()))


def _line_search(evaluate: Any, start: Floats, end: Floats, slope: Floats) -> Floats:
    """The least point between start and end, where the derivative along the line is 0."""
    from scipy.optimize import brentq

    direction = end - start

    def derivative(share: float) -> float:
        evaluate(start + share * direction, slope, None)
        return float(slope @ direction)

    if derivative(0.0) >= 0:
        return start
    if derivative(1.0) <= 0:
        return end
    share = brentq(derivative, 0.0, 1.0, xtol=1e-300, rtol=1e-14, maxiter=300, disp=False)
    return np.clip(start + share * direction, np.minimum(start, end), np.maximum(start, end))


def closed_form(cost: Cost, law: Law, weights: Floats) -> Minimum | None:
    """The paper's Proposition 1 at x > 0: K = -(R + E[G B'B])^-1 (S + E[G A B']).

    It holds with no constraint and one weight for each branch. None if the matrix is too near
    singular, or too much cancels in the value, for the formula to be accurate.
    """
    form = cost.matrix + law.second_moment(weights)
    scale = np.sqrt(np.diag(form)[1:])
    if not scale.all():
        return None
    unit = form[1:, 1:] / scale / scale[:, None]
    if np.linalg.eigvalsh(unit)[0] < 1e-6:
        return None
    gain = -np.linalg.solve(unit, form[1:, 0] / scale) / scale
    value, size = form[0, 0] + form[0, 1:] @ gain, (np.sqrt(form[0, 0]) + scale @ np.abs(gain)) ** 2
    if not value > 1e-2 * size:
        return None
    residual = np.abs((form[1:, 1:] @ gain + form[1:, 0]) / scale).max() / np.sqrt(size)
    return Minimum(float(value), gain, float(residual), float(size))


def certified(minimum: Minimum) -> Minimum:
    if minimum.residual == np.inf:
        raise NotConverged(
            "a minimisation of the Riccati recursion did not converge; the problem's numbers "
            "may differ too much in size"
        )
    return minimum


@njit(cache=True, fastmath={"reassoc", "contract"})
def _add_cost(
    matrix: Floats,
    sign: float,
    gain: Floats,
    value: float,
    size: float,
    gradient: Floats,
    hessian: Floats,
) -> tuple[float, float]:
    cost = terms = matrix[0, 0]
    for j in range(len(gain)):
        row = sign * matrix[j + 1, 0]
        for k in range(len(gain)):
            row += matrix[j + 1, k + 1] * gain[k]
        gradient[j] += row
        cost += gain[j] * (row + sign * matrix[j + 1, 0])
        terms += matrix[j + 1, j + 1] * gain[j] ** 2
    for j in range(len(hessian)):
        for k in range(len(hessian)):
            hessian[j, k] += matrix[j + 1, k + 1]
    return value + (cost if cost > COST_ROUNDING * terms else 0.0), size + terms


@njit(cache=True)
def _scaled_qp(
    value: float, gradient: Floats, hessian: Floats, ridge: float, gain: Floats, faces: Any
) -> Any:
    """DAQP's arguments for the step, with a unit diagonal, unit rows and an objective near 1.

    That makes its tolerances independent of the user's units. Also returned: the size of a
    unit step in each control, and the size against which each entry of a gradient is judged.
    """
    lower, upper, normals, offsets, units = faces
    n, rows = len(gain), len(offsets)
    coupled, steepest = np.zeros(n), 0.0
    for j in range(n):
        for row in range(rows):
            if normals[row, j] != 0:
                coupled[j] = 1 / units[j] ** 2
                steepest = max(steepest, hessian[j, j] * units[j] ** 2)
                break
    scale, norms, linear = np.empty(n), np.empty(n), np.empty(n)
    quadratic, slanted = np.empty((n, n)), np.empty((rows, n))
    above, below = np.empty(n + rows), np.full(n + rows, -1e30)
    for j in range(n):
        own, shared = max(hessian[j, j], 0.0), steepest * coupled[j]
        damped = own + ridge * max(own, shared) if own > _UNDERFLOW else max(ridge, 1e-6) * shared
        scale[j] = np.sqrt(value) / np.sqrt(damped) if damped > _UNDERFLOW else units[j]
        norms[j] = np.sqrt(own) + 1e-3 * np.sqrt(shared)
        linear[j] = gradient[j] * scale[j] / value
        above[j] = min((upper[j] - gain[j]) / scale[j], 1e30)
        below[j] = max((lower[j] - gain[j]) / scale[j], -1e30)
    for j in range(n):
        for k in range(n):
            quadratic[j, k] = hessian[j, k] * scale[j] / value * scale[k]
        quadratic[j, j] = 1.0
    for row in range(rows):
        slack, length = offsets[row], 0.0
        for j in range(n):
            slack -= normals[row, j] * gain[j]
            length = np.hypot(length, normals[row, j] * scale[j])
        for j in range(n):
            slanted[row, j] = normals[row, j] * scale[j] / length
        above[n + row] = min(max(slack, 0.0) / length, 1e30)
    return (quadratic, linear, slanted, above, below), scale, norms


@njit(cache=True)
def _take_step(
    gain: Floats, step: Floats, multipliers: Floats, scale: Floats, gradient: Floats, faces: Any
) -> tuple[Floats, float]:
    """The new gain, exactly on any bound that it meets, and the predicted decrease."""
    lower, upper = faces[0], faces[1]
    trial, predicted = np.empty(len(gain)), 0.0
    for j in range(len(gain)):
        trial[j] = gain[j] + step[j] * scale[j]
        rounding = 4e-15 * abs(step[j] * scale[j]) + 1e-200
        if multipliers[j] < 0 or trial[j] <= lower[j] + rounding:
            trial[j] = lower[j]
        elif multipliers[j] > 0 or trial[j] >= upper[j] - rounding:
            trial[j] = upper[j]
        elif abs(trial[j]) <= rounding:
            trial[j] = 0.0
        predicted -= gradient[j] * (trial[j] - gain[j])
    return trial, predicted


@njit(cache=True)
def _kkt_residual(
    value: float,
    size: float,
    gradient: Floats,
    multipliers: Floats,
    qp: Any,
    scale: Floats,
    norms: Floats,
    moved: Floats,
) -> float:
    """The worst of stationarity, the multipliers' signs and complementarity, after the step."""
    _, _, slanted, above, below = qp
    n, worst, slackness = len(gradient), 0.0, 0.0
    for j in range(n):
        pull, terms = multipliers[j], abs(multipliers[j])
        if multipliers[j] != 0:
            bound = above[j] if multipliers[j] > 0 else below[j]
            slackness += abs(multipliers[j] * (bound - moved[j] / scale[j]))
        for row in range(len(slanted)):
            pull += multipliers[n + row] * slanted[row, j]
            terms += abs(multipliers[n + row] * slanted[row, j])
        unit = value / scale[j]
        error = abs(gradient[j] + pull * unit)
        worst = max(worst, error / (np.sqrt(size) * norms[j] + terms * unit + 1e-300))
    for row in range(len(slanted)):
        slack = above[n + row]
        for j in range(n):
            slack -= slanted[row, j] * moved[j] / scale[j]
        slackness += abs(multipliers[n + row] * slack) + max(-multipliers[n + row], 0.0)
    return max(worst, slackness * value / (size + 1e-300))
