"""The plain average of simulated costs. It misses heavy tails, and is here for comparison."""

import numpy as np
from scipy.special import stdtrit

from iclq_baselines.gap.paths import Paths
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.excess import Excess
from iclq_gym.model.systems.system import scaled

_INFINITE_COST = 1e290


def plain_excess(paths: Paths, steps: int) -> Excess:
    """The mean cost of paths from the problem's start over so many steps, less the optimal cost."""
    solution, count = paths.solution, len(paths.x)
    mass, costs = paths.size**2, np.zeros(count)
    while paths.t < steps:
        step = paths.advance_plain()
        costs += times_or_zero(mass, step.cost)
        mass = times_or_zero(mass, step.factor)
    if paths.is_finished:
        directions = scaled(paths.x, 1 / paths.size)
        costs += times_or_zero(mass, solution.value_function.value(steps, paths.regime, directions))
    if not (largest := costs.max() or 1.0) < _INFINITE_COST:
        return Excess(np.inf)
    margin = stdtrit(count - 1, 0.975) * largest * (costs / largest).std(ddof=1) / np.sqrt(count)
    return Excess(costs.mean() - solution.cost, margin)
