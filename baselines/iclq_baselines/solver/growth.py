"""The growth rate: the least factor by which a feasible policy can multiply E[x^2] a step.

Any policy's spectral radius bounds it from above. If h >= 0 and no gain brings E[y^2 h(next)]
below rate * h on the pairs where h > 0, then that rate bounds it from below on those pairs.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.bellman import first_gains, sweep
from iclq_baselines.solver.closed_loop import (
    close_loop,
    geometric_sum,
    is_summable,
    spectral_radius,
)
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import Bools, Floats, frozen
from iclq_gym.model.cost import Cost
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem

_WIDEST = 1e-5  # the share of the rate that a bracket may span when rounding stops it narrowing
_FIRST_SHIFT = 1e-2  # how far above the spectral radius the trial rate starts, relative
_LEAST_SHIFT = 1e-12  # nearer than this, the linear system is singular to rounding
_SHIFT_DIVISOR = 100  # the shift falls by this once the radius gains less than the new shift
_ZERO_RATE = 1e-20  # what rounding leaves of a rate of 0
_NEGLIGIBLE_ENTRY = 1e-11  # of the Perron vector, beside its largest: such a pair grows more slowly
_ITERATIONS = 500  # of the policy
_INVERSE_ITERATIONS = 3  # for the Perron vector, each of which gains about twelve digits
_WIDTH = 1e-9  # the bracket is narrowed to this share of the rate, where rounding allows


class Bracket(NamedTuple):
    low: float
    high: float


class GrowthLayer(NamedTuple):
    """Pairs that share a growth rate, and gains that hold them and all slower pairs to it."""

    pairs: Bools
    bracket: Bracket
    gains: Floats


def only_stage(problem: Problem) -> Stage:
    """What holds at every step, or InputError if that varies."""
    if len(problem.stages) > 1:
        raise InputError("stages: this needs a problem whose data do not vary with time")
    return problem.stages[0]


def layers(stage: Stage, counted: Bools, discount: float | None = None) -> Iterator[GrowthLayer]:
    """The counted pairs by their growth rate, fastest first. Growth in other pairs is free.

    With a discount, the search ends at the first gains that make all remaining pairs summable.
    """
    n = stage.polytope.controls
    stage = replace(stage, cost=Cost(frozen(np.zeros((n, n))), frozen(np.zeros(n)), 0.0))
    left, gains = counted.copy(), first_gains(stage)
    bracket = Bracket(np.inf, np.inf)
    while left.any():
        faster = np.where(counted & ~left, np.inf, 0.0)
        values, gains, _ = sweep(stage, faster + left, gains, pairs=left)
        pairs = np.isinf(values)  # these cannot avoid the layer before, so they share its rate
        if not pairs.any():
            pairs, bracket, gains = _fastest(stage, faster, left, gains, discount)
        yield GrowthLayer(pairs, bracket, gains)
        left = left & ~pairs


def _fastest(
    stage: Stage, faster: Floats, left: Bools, gains: Floats, discount: float | None
) -> GrowthLayer:
    """Policy iteration on h = 1 + L h / rate, with the rate just above the spectral radius."""
    flat, shift, previous = left.ravel(), _FIRST_SHIFT, np.inf
    for _ in range(_ITERATIONS):
        L = close_loop(stage, gains).L
        radius = spectral_radius(L, flat)
        if radius < _ZERO_RATE or (discount is not None and is_summable(discount, radius)):
            return GrowthLayer(left, Bracket(0.0, radius), gains)
        if radius > previous * (1 - shift / _SHIFT_DIVISOR):
            low, pairs = _lower_bound(stage, faster, left, gains, L / radius, radius)
            if low >= radius * (1 - _WIDTH) or (
                shift < 10 * _LEAST_SHIFT and low >= radius * (1 - _WIDEST)
            ):
                return GrowthLayer(pairs, Bracket(min(low, radius), radius), gains)
            shift = max(shift / _SHIFT_DIVISOR, _LEAST_SHIFT)
        h = geometric_sum(L / (radius * (1 + shift)), np.ones(len(flat)), flat).reshape(left.shape)
        gains, previous = sweep(stage, faster + h / h.max(), gains, pairs=left).gains, radius
    raise NotConverged(f"the growth rate is at most {radius:.9g}, but no lower bound was proved")


def _lower_bound(
    stage: Stage, faster: Floats, left: Bools, gains: Floats, L: Floats, radius: float
) -> tuple[float, Bools]:
    """The best bound that the Perron vector of L proves, and the pairs for which it holds."""
    h: Floats = np.ones(left.size)
    for _ in range(_INVERSE_ITERATIONS):
        h = geometric_sum(L / (1 + _LEAST_SHIFT), h, left.ravel())
        h /= h.max()
    h = np.where(h > _NEGLIGIBLE_ENTRY, h, 0.0).reshape(left.shape)
    best, best_pairs = 0.0, left
    while (pairs := h > 0).any():
        ratios = sweep(stage, faster + h, gains, pairs=pairs).values / np.where(pairs, h, 1.0)
        if (low := float(ratios[pairs].min())) > best:
            best, best_pairs = low, pairs
        if low >= radius * (1 - _WIDTH):
            break
        h = np.where(ratios > max(low, radius * (1 - _WIDEST)), h, 0.0)
    return best, best_pairs
