"""One step of the recursion: a minimisation for each regime and side."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.closed_form import closed_form
from iclq_baselines.solver.newton import Minimum, certified, newton
from iclq_gym.model.arrays import Bools, Floats
from iclq_gym.model.cost import Cost
from iclq_gym.model.noise.law import Law
from iclq_gym.model.polytope import EmptyPolytope, Polytope
from iclq_gym.model.stage import Stage

Minimiser = Callable[[Cost, Polytope, Law, float, Floats, Floats], Minimum]
OVERFLOW = 1e200  # values past this count as infinite, so that their products stay in float64
_EQUAL_SIDES = 1e-15  # values this close differ only by rounding
_CANCELLATION = 1e-9  # of its terms: a smaller value has lost too many digits to be trusted


class Sweep(NamedTuple):
    values: Floats  # [regime, side]
    gains: Floats  # [regime, side, n]
    residual: float


def minimise(
    cost: Cost, polytope: Polytope, law: Law, sign: float, weights: Floats, gain: Floats
) -> Minimum:
    """The default minimiser.

    When one side's weight dwarfs the value, the best gain holds some y at 0 more closely than
    rounding can. Such a weight is in effect a constraint, so it is also tried as one.
    """
    best = newton(cost, polytope, law, sign, weights, gain)
    if best.value == 0 or (best.value >= _CANCELLATION * best.size and best.residual < np.inf):
        return best
    for level in np.unique(weights[weights > 0]):
        heavy = weights >= level
        hard = _avoiding(newton, heavy, cost, polytope, law, sign, weights, best.gain)
        is_exact = hard.size <= _CANCELLATION * level and hard.residual < np.inf
        if is_exact and (hard.value < best.value or best.residual == np.inf):
            best = hard
    return certified(best)


def sweep(
    stage: Stage,
    next_values: Floats,
    gains: Floats,
    minimiser: Minimiser = minimise,
    pairs: Bools | None = None,
) -> Sweep:
    """The least cost now, given the discounted values one step later, from feasible gains.

    An infinite entry of `next_values` must be avoided, and a pair that cannot avoid one is
    infinite too. Pairs outside `pairs` keep their gains and get the value 0.
    """
    values, gains, worst = np.zeros(next_values.shape), gains.copy(), 0.0
    cost, polytope = stage.cost, stage.polytope
    infinite = None
    if max(next_values.flat) > OVERFLOW:
        infinite = next_values > OVERFLOW
        next_values = np.where(infinite, 0.0, next_values)
    is_symmetric = (
        polytope.is_everything
        and minimiser is minimise
        and infinite is None
        and pairs is None
        and np.allclose(next_values[:, 0], next_values[:, 1], rtol=_EQUAL_SIDES, atol=0)
    )
    for regime, law in enumerate(stage.laws):
        weights = law.successors.dot(next_values)
        if is_symmetric and (exact := closed_form(cost, law, weights[:, 0])):
            values[regime], gains[regime] = exact.value, (exact.gain, -exact.gain)
            worst = max(worst, exact.residual)
            continue
        for side, sign in enumerate((1.0, -1.0)):
            if pairs is not None and not pairs[regime, side]:
                continue
            arguments = (cost, polytope, law, sign, weights, gains[regime, side])
            if infinite is None:
                minimum = minimiser(*arguments)
            else:
                minimum = _avoiding(minimiser, law.successors @ infinite > 0, *arguments)
            values[regime, side], gains[regime, side] = minimum.value, minimum.gain
            worst = max(worst, minimum.residual)
    return Sweep(values, gains, worst)


def first_gains(stage: Stage) -> Floats:
    """The feasible gain nearest zero, for every regime and side."""
    return np.full((len(stage.laws), 2, stage.polytope.controls), stage.polytope.nearest_zero)


def _avoiding(
    minimiser: Minimiser,
    forbidden: Bools,
    cost: Cost,
    polytope: Polytope,
    law: Law,
    sign: float,
    weights: Floats,
    gain: Floats,
) -> Minimum:
    H, d = law.rows_avoiding(sign, forbidden)
    if len(d):
        try:
            polytope = Polytope.from_rows(np.vstack([polytope.H, H]), np.append(polytope.d, d))
        except EmptyPolytope:
            return Minimum(np.inf, gain, 0.0, np.inf)
    weights = np.where(forbidden, 0.0, weights)
    return minimiser(cost, polytope, law, sign, weights, polytope.project(gain))
