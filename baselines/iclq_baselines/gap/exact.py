"""The exact excess cost of a table of gains: the sum of E[x^2; pair] times each advantage."""

import numpy as np

from iclq_baselines.gap.result import BREAKDOWN_STEPS, Excess
from iclq_baselines.solver.closed_loop import (
    Loop,
    close_loop,
    costly_pairs,
    geometric_sum,
    is_summable,
    reachable,
    second_moments,
    spectral_radius,
    times_or_zero,
)
from iclq_baselines.solver.solution import Solution, excess_over
from iclq_gym.model.arrays import Floats


def exact_excess(solution: Solution, gains: Floats) -> Excess:
    """For feasible gains [t, regime, side, n]."""
    problem = solution.problem
    if problem.horizon is None:
        return _infinite_horizon_excess(solution, close_loop(problem.stage(0), gains[0]))
    steps = enumerate(second_moments(problem, gains, problem.start_moments()))
    parts = np.array(
        [times_or_zero(mass, _advantages(solution, t, loop)) for t, (mass, loop) in steps]
    )
    with np.errstate(over="ignore"):
        return Excess(parts.sum(), breakdown=parts.reshape(gains.shape[:3]))


def _infinite_horizon_excess(solution: Solution, loop: Loop) -> Excess:
    discount, mass = solution.problem.discount, solution.problem.start_moments().ravel()
    rate = spectral_radius(loop.L, reachable(loop.L, mass > 0))
    costly = costly_pairs(loop, mass > 0)
    if not is_summable(discount, spectral_radius(loop.L, costly)):
        return Excess(np.inf, growth_rate=rate)
    forward, masses = discount * loop.L.T * costly[:, None], [mass * costly]
    for _ in range(BREAKDOWN_STEPS - 1):
        masses.append(forward @ masses[-1])
    masses[-1] = geometric_sum(forward, masses[-1], costly)
    parts = times_or_zero(np.array(masses), _advantages(solution, 0, loop))
    return Excess(parts.sum(), breakdown=parts.reshape(len(parts), -1, 2), growth_rate=rate)


def _advantages(solution: Solution, t: int, loop: Loop) -> Floats:
    cost = loop.c + times_or_zero(loop.L, solution.next_values(t).ravel()).sum(axis=1)
    return excess_over(cost, solution.values[t].ravel())
