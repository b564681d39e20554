"""One minimisation of the Riccati recursion.

    min over H K <= d of  K'RK + 2 s S'K + q + E[weight y^2],   y = A s + B K.

The objective is convex and once differentiable. Each iteration solves the QP of its local
quadratic model with DAQP, and a line search guards against cycling between pieces.
"""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import daqp
import numpy as np

from iclq_baselines.solver.local_qp import (
    UNDERFLOW,
    LocalQp,
    PolytopeArrays,
    add_cost,
    kkt_residual,
    scale_qp,
    take_step,
)
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import TINY, Floats
from iclq_gym.model.cost import COST_ROUNDING, Cost
from iclq_gym.model.noise.law import Law
from iclq_gym.model.polytope import Polytope

_ITERATIONS, _LINE_ITERATIONS = 500, 300
_FIRST_RIDGE = 1e-12  # the damping added to the Hessian when a plain Newton step fails
_LARGEST_RIDGE = 1e8  # a step that needs more damping than this has failed
_VANISHED = 1e-16  # of its terms: a value this small is what rounding leaves of 0,
_BELOW_ROUNDING = 0.01  # if it is also this share of the step cost's own rounding
_QP_FEASIBILITY = 1e-13  # DAQP's tolerance on the scaled constraints
_QP_ZERO = 1e-14  # below this DAQP takes a pivot for 0
_ASCENT = 1e-12  # of the terms: a predicted increase above this means that the QP went wrong
_CONVERGED = 1e-11  # the KKT residual, relative to the value, at which the iteration ends
_NOISE = 1e-15  # the relative rounding in y, which limits how finely values compare
_GOOD_ENOUGH = 1e-7  # the KKT residual that is accepted once rounding hides all progress
_SUFFICIENT_DECREASE = 0.1  # Armijo's share of the predicted decrease
_RIDGE_AFTER_BAD_QP = 100  # the ridge's factor when DAQP fails
_RIDGE_AFTER_NO_DESCENT = 1e4  # and when even a line search gains nothing
_RIDGE_DECAY = 10  # its divisor after every step that is taken
_LINE_PRECISION = 1e-14  # relative, of the root along the line
_NO_HESSIAN = np.empty((0, 0))


class Minimum(NamedTuple):
    value: float
    gain: Floats
    residual: float  # of the KKT conditions, relative to the size of their terms
    size: float  # the value, were nothing to cancel in it


def newton(
    cost: Cost, polytope: Polytope, law: Law, sign: float, weights: Floats, gain: Floats
) -> Minimum:
    """Minimise from a feasible gain. The residual is infinite if the iteration failed."""
    gradient, hessian, slope, sizes, qp, faces = _workspace(polytope, threading.get_ident())
    is_slanted = len(polytope.offsets) > 0

    def evaluate(at: Floats, gradient: Floats, hessian: Floats | None) -> tuple[float, float]:
        noise = law.expand(sign, at, weights, gradient, hessian)
        curvature = _NO_HESSIAN if hessian is None else hessian
        return add_cost(cost.matrix, sign, at, *noise, gradient, curvature)

    ridge = 0.0
    for _ in range(_ITERATIONS):
        value, size = evaluate(gain, gradient, hessian)
        if value < UNDERFLOW:  # the objective is never negative
            return Minimum(0.0, gain, 0.0, size)
        if value < _VANISHED * size and value < _BELOW_ROUNDING * _rounding(cost, gain):
            return Minimum(value, gain, 0.0, size)
        if ridge > _LARGEST_RIDGE:
            break
        scale_qp(value, gradient, hessian, ridge, gain, faces, qp, sizes)
        step, _, status, info = daqp.solve(
            *qp, primal_tol=_QP_FEASIBILITY, zero_tol=_QP_ZERO, eps_prox=0
        )
        trial = np.empty(len(gain))
        predicted = take_step(trial, gain, step, info["lam"], sizes, gradient, faces)
        if status < 1 or not predicted > -_ASCENT * size:
            ridge = max(_RIDGE_AFTER_BAD_QP * ridge, _FIRST_RIDGE)
            continue
        if is_slanted:
            trial = polytope.project(trial)
        new_value, new_size = evaluate(trial, slope, None)
        residual = kkt_residual(value, new_size, slope, info["lam"], qp, sizes, trial - gain)
        if residual * new_size <= _CONVERGED * new_value:
            return Minimum(new_value, trial, residual, new_size)
        noise = _NOISE * np.sqrt(value) * np.sqrt(size) + 2 * _rounding(cost, gain)
        if max(predicted, abs(value - new_value)) <= noise and residual <= _GOOD_ENOUGH:
            return Minimum(new_value, trial, residual, new_size)
        if new_value > value - _SUFFICIENT_DECREASE * predicted + noise:
            trial = _line_search(evaluate, gain, trial, slope)
            if trial is gain:
                ridge = max(_RIDGE_AFTER_NO_DESCENT * ridge, _FIRST_RIDGE)
        gain, ridge = trial, ridge / _RIDGE_DECAY
    return Minimum(value, gain, np.inf, size)


class _Workspace(NamedTuple):
    gradient: Floats
    hessian: Floats
    slope: Floats  # the gradient at a trial point
    sizes: Floats  # as `scale_qp` fills them
    qp: tuple[Any, ...]  # the fields of a LocalQp
    faces: tuple[Any, ...]  # the fields of PolytopeArrays


@lru_cache(maxsize=16)
def _workspace(polytope: Polytope, thread: int) -> _Workspace:
    """Scratch arrays, kept because making them is a good part of a small minimisation."""
    n = polytope.controls
    faces = tuple(getattr(polytope, name) for name in PolytopeArrays._fields)
    qp = tuple(LocalQp.empty(n, len(polytope.offsets)))
    return _Workspace(np.empty(n), np.empty((n, n)), np.empty(n), np.empty((2, n)), qp, faces)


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
    share = brentq(
        derivative, 0.0, 1.0, xtol=TINY, rtol=_LINE_PRECISION, maxiter=_LINE_ITERATIONS, disp=False
    )
    return np.clip(start + share * direction, np.minimum(start, end), np.maximum(start, end))


def certified(minimum: Minimum) -> Minimum:
    """The minimum, or NotConverged if its iteration failed."""
    if minimum.residual == np.inf:
        raise NotConverged(
            "a minimisation of the Riccati recursion did not converge; the problem's numbers "
            "may differ too much in size. Choose units in which they are nearer 1"
        )
    return minimum
