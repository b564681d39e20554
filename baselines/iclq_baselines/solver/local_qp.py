"""The QP of one Newton step, before and after DAQP. It is compiled to cut overhead."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iclq_gym.kernels import kernel
from iclq_gym.model.arrays import TINY, Floats
from iclq_gym.model.cost import COST_ROUNDING

UNDERFLOW = 1e-290  # a value or a curvature below this counts as 0
_UNBOUNDED = 1e30  # DAQP takes no infinite bound
_FLAT_RIDGE = 1e-6  # damps a control without curvature that a slanted face couples to others
_COUPLED_SHARE = 1e-3  # of the others' curvature, by which such a control's gradient is judged
_STEP_ROUNDING = 4e-15  # of the step: a gain this near a bound, or 0, is put exactly there
_LEAST_GAIN = 1e-200  # a smaller one is 0, so that its square does not underflow
_STEP_SIZE, _GRADIENT_SIZE = 0, 1  # the rows of `sizes`
_AT_UPPER, _AT_LOWER = 1, 3  # DAQP's flags for a bound that starts active


class PolytopeArrays(NamedTuple):
    """A polytope's arrays. Kernels take them as a plain tuple, which Numba reads faster."""

    lower: Floats
    upper: Floats
    normals: Floats
    offsets: Floats
    units: Floats


class LocalQp(NamedTuple):
    """min z'(quadratic)z / 2 + linear z, with below <= (z, slanted z) <= above; in DAQP's order."""

    quadratic: Floats
    linear: Floats
    slanted: Floats
    above: Floats
    below: Floats
    sense: NDArray[np.intc]  # which bounds start active

    @classmethod
    def empty(cls, controls: int, faces: int) -> "LocalQp":
        """Space for kernels to fill. Arrays that one returned would cost more than it does."""
        rows = controls + faces
        matrices = np.empty((controls, controls)), np.empty(controls), np.empty((faces, controls))
        return cls(*matrices, np.empty(rows), np.empty(rows), np.empty(rows, dtype=np.intc))


@kernel(reorders=True)
def add_cost(
    matrix: Floats,
    sign: float,
    gain: Floats,
    value: float,
    size: float,
    gradient: Floats,
    hessian: Floats,
) -> tuple[float, float]:
    """Add the step cost's half gradient and half Hessian; return the new value and its size."""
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


@kernel()
def scale_qp(
    value: float,
    gradient: Floats,
    hessian: Floats,
    ridge: float,
    gain: Floats,
    faces: Any,
    qp: Any,
    sizes: Floats,
) -> None:
    """Fill in the step's QP, with a unit diagonal, unit rows and an objective near 1.

    That makes its tolerances independent of the user's units. `sizes` gets the size of a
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
    (quadratic, linear, slanted, above, below, sense), scale, norms = (
        qp,
        sizes[_STEP_SIZE],
        sizes[_GRADIENT_SIZE],
    )
    for j in range(n):
        own, shared = max(hessian[j, j], 0.0), steepest * coupled[j]
        damped = (
            own + ridge * max(own, shared) if own > UNDERFLOW else max(ridge, _FLAT_RIDGE) * shared
        )
        scale[j] = np.sqrt(value) / np.sqrt(damped) if damped > UNDERFLOW else units[j]
        norms[j] = np.sqrt(own) + _COUPLED_SHARE * np.sqrt(shared)
        linear[j] = gradient[j] * scale[j] / value
        above[j] = min((upper[j] - gain[j]) / scale[j], _UNBOUNDED)
        below[j] = max((lower[j] - gain[j]) / scale[j], -_UNBOUNDED)
        sense[j] = _AT_LOWER if below[j] == 0 else _AT_UPPER if above[j] == 0 else 0
    for j in range(n):
        share = scale[j] / value
        for k in range(n):
            quadratic[j, k] = hessian[j, k] * share * scale[k]
        quadratic[j, j] = 1.0
    for row in range(rows):
        slack, length = offsets[row], 0.0
        for j in range(n):
            slack -= normals[row, j] * gain[j]
            length = np.hypot(length, normals[row, j] * scale[j])
        for j in range(n):
            slanted[row, j] = normals[row, j] * scale[j] / length
        above[n + row] = min(max(slack, 0.0) / length, _UNBOUNDED)
        below[n + row], sense[n + row] = -_UNBOUNDED, 0


@kernel()
def take_step(
    trial: Floats,
    gain: Floats,
    step: Floats,
    multipliers: Floats,
    sizes: Floats,
    gradient: Floats,
    faces: Any,
) -> float:
    """Write the new gain, exactly on any bound that it meets; return the predicted decrease."""
    lower, upper = PolytopeArrays(*faces).lower, PolytopeArrays(*faces).upper
    scale, predicted = sizes[_STEP_SIZE], 0.0
    for j in range(len(gain)):
        trial[j] = gain[j] + step[j] * scale[j]
        rounding = _STEP_ROUNDING * abs(step[j] * scale[j]) + _LEAST_GAIN
        if multipliers[j] < 0 or trial[j] <= lower[j] + rounding:
            trial[j] = lower[j]
        elif multipliers[j] > 0 or trial[j] >= upper[j] - rounding:
            trial[j] = upper[j]
        elif abs(trial[j]) <= rounding:
            trial[j] = 0.0
        predicted -= gradient[j] * (trial[j] - gain[j])
    return predicted


@kernel()
def kkt_residual(
    value: float,
    size: float,
    gradient: Floats,
    multipliers: Floats,
    qp: Any,
    sizes: Floats,
    moved: Floats,
) -> float:
    """The worst of stationarity, the multipliers' signs and complementarity, after the step."""
    (_, _, slanted, above, below, _), scale, norms = qp, sizes[_STEP_SIZE], sizes[_GRADIENT_SIZE]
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
        worst = max(worst, error / (np.sqrt(size) * norms[j] + terms * unit + TINY))
    for row in range(len(slanted)):
        slack = above[n + row]
        for j in range(n):
            slack -= slanted[row, j] * moved[j] / scale[j]
        slackness += abs(multipliers[n + row] * slack) + max(-multipliers[n + row], 0.0)
    return max(worst, slackness * value / (size + TINY))
