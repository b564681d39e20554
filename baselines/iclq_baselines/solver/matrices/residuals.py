"""How nearly values and gains of matrices solve the Riccati equation, whatever their units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.certificate import LEAST_JUDGED
from iclq_baselines.solver.matrices.step import with_state
from iclq_gym.model.arrays import TINY, Floats
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.systems.matrices import MatrixSystem

_NUMBERS_AT_A_TIME = 2**15  # few enough for the cache


class Backup(NamedTuple):
    """What gains cost in one step and its next values, as forms [t, regime, m, m] in x."""

    costs: Floats
    least_sizes: Floats  # [t, regime, m]: a smaller entry of their diagonal is lost in rounding

    def relative(self, errors: Floats, values: Floats) -> float:
        """The largest error of an entry of the values, in the units of its row and its column."""
        diagonal = np.maximum(*(np.abs(_diagonal(forms)) for forms in (values, self.costs)))
        units = np.sqrt(np.maximum(diagonal, self.least_sizes + TINY))
        return float((np.abs(errors) / units[..., None] / units[..., None, :]).max())


def back_up(system: MatrixSystem, gains: Floats, next_values: Floats) -> Backup:
    """For gains [t, regime, n, m], and the discounted values [t, regime, m, m] one step later."""
    m = system.states
    costs, least_sizes = np.empty(next_values.shape), np.empty(next_values.shape[:-1])
    for steps, regime, law in _batches(system, len(gains)):
        points, later = with_state(gains[steps, regime]), next_values[steps]
        # Closing the loop first keeps what the gains cancel out of the products with P.
        moves, paid = law.factors @ points[:, None], system.cost_root @ points
        reached = _reached(law, later)
        costs[steps, regime] = paid.mT @ paid + (moves.mT @ reached @ moves).sum(axis=1)
        costs[steps, regime, m - 1, m - 1] += law.additive_value(later)
        sizes = _next_sizes(law, later)
        rounded = (np.sqrt(system.cost.diagonal()) @ np.abs(points)) ** 2
        rounded += ((sizes @ np.abs(moves)) ** 2).sum(axis=(1, 2))
        cancelled = ((sizes @ law.absolute.factors @ np.abs(points)[:, None]) ** 2).sum(axis=(1, 2))
        least_sizes[steps, regime] = LEAST_JUDGED * rounded + LEAST_JUDGED**3 * cancelled
    return Backup(costs, least_sizes)


def slope_residual(system: MatrixSystem, gains: Floats, next_values: Floats) -> float:
    """The slope of Q* in u at the gains, beside the terms that cancel in it."""
    worst, m = [], system.states
    for steps, regime, law in _batches(system, len(gains)):
        points, later = with_state(gains[steps, regime]), next_values[steps]
        uncancelled = ((_next_sizes(law, later) @ law.absolute.factors) ** 2).sum(axis=(1, 2))
        units = np.sqrt(system.cost.diagonal() + uncancelled)
        terms = units[:, m:, None] * (units[:, None] @ np.abs(points))
        by_factor = law.factors[..., m:].mT @ _reached(law, later)  # B'P
        pulls = by_factor.swapaxes(1, 2).reshape(len(later), system.controls, -1)
        slopes = (system.cost[m:] + pulls @ law.factors.reshape(-1, len(system.cost))) @ points
        worst.append((np.abs(slopes) / (terms + TINY)).max())
    return float(np.max(worst))


def curvatures(system: MatrixSystem, next_values: Floats) -> Floats:
    """R + E[B'PB] as [t, regime, n, n], which is the curvature of Q* in u."""
    m, n = system.states, system.controls
    forms = np.empty((*next_values.shape[:2], n, n))
    for steps, regime, law in _batches(system, len(next_values)):
        forms[steps, regime] = (system.cost + law.expect(next_values[steps]))[:, m:, m:]
    return forms


def _batches(system: MatrixSystem, steps: int) -> Iterator[tuple[slice, int, MatrixLaw]]:
    """Each regime, with as many steps at a time as memory allows."""
    for regime, law in enumerate(system.laws):
        numbers = (len(law.factors) + len(system.laws)) * system.cost.size
        stride = max(_NUMBERS_AT_A_TIME // numbers, 1)
        for first in range(0, steps, stride):
            yield slice(first, first + stride), regime, law


def _reached(law: MatrixLaw, next_values: Floats) -> Floats:
    """The next value after each factor, times its weight, as [t, factors, m, m]."""
    steps, regimes, m, _ = next_values.shape
    return (law.weights @ next_values.reshape(steps, regimes, -1)).reshape(steps, -1, m, m)


def _next_sizes(law: MatrixLaw, next_values: Floats) -> Floats:
    """The root of each next state's value after each factor, as rows [t, factors, 1, m]."""
    return np.sqrt(law.weights @ np.abs(_diagonal(next_values)))[:, :, None]


def _diagonal(forms: Floats) -> Floats:
    return forms.diagonal(axis1=-2, axis2=-1)
