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
    add_cost,
    empty_qp,
    kkt_residual,
    scale_qp,
    take_step,
)
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Floats
from iclq_gym.model.cost import COST_ROUNDING, Cost
from iclq_gym.model.noise.law import Law
from iclq_gym.model.polytope import Polytope

_ITERATIONS = 500
_FIRST_RIDGE = 1e-12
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
        if value < 1e-16 * size and value < 0.01 * _rounding(cost, gain):
            return Minimum(value, gain, 0.0, size)
        if ridge > 1e8:
            break
        scale_qp(value, gradient, hessian, ridge, gain, faces, qp, sizes)
        step, _, status, info = daqp.solve(*qp, primal_tol=1e-13, zero_tol=1e-14, eps_prox=0)
        trial = np.empty(len(gain))
        predicted = take_step(trial, gain, step, info["lam"], sizes, gradient, faces)
        if status < 1 or not predicted > -1e-12 * size:
            ridge = max(100 * ridge, _FIRST_RIDGE)
            continue
        if is_slanted:
            trial = polytope.project(trial)
        new_value, new_size = evaluate(trial, slope, None)
        residual = kkt_residual(value, new_size, slope, info["lam"], qp, sizes, trial - gain)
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


@lru_cache(maxsize=16)
def _workspace(polytope: Polytope, thread: int) -> tuple[Any, ...]:
    """Scratch arrays, kept because making them is a good part of a small minimisation."""
    n = polytope.controls
    faces = (polytope.lower, polytope.upper, polytope.normals, polytope.offsets, polytope.units)
    arrays = np.empty(n), np.empty((n, n)), np.empty(n), np.empty((2, n))
    return *arrays, empty_qp(n, len(polytope.offsets)), faces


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


def certified(minimum: Minimum) -> Minimum:
    if minimum.residual == np.inf:
        raise NotConverged(
            "a minimisation of the Riccati recursion did not converge; the problem's numbers "
            "may differ too much in size"
        )
    return minimum
