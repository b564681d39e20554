"""The minimum without a constraint."""

import numpy as np

from iclq_baselines.solver.newton import Minimum
from iclq_gym.model.arrays import Floats
from iclq_gym.model.cost import Cost
from iclq_gym.model.noise.law import Law

_LEAST_EIGENVALUE = 1e-6  # on a unit diagonal; a smaller one would cost too many digits
_LEAST_VALUE = 1e-2  # of the terms that cancel in it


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
    if np.linalg.eigvalsh(unit)[0] < _LEAST_EIGENVALUE:
        return None
    gain = -np.linalg.solve(unit, form[1:, 0] / scale) / scale
    value, size = form[0, 0] + form[0, 1:] @ gain, (np.sqrt(form[0, 0]) + scale @ np.abs(gain)) ** 2
    if not value > _LEAST_VALUE * size:
        return None
    residual = np.abs((form[1:, 1:] @ gain + form[1:, 0]) / scale).max() / np.sqrt(size)
    return Minimum(float(value), gain, float(residual), float(size))
