"""The plain average of simulated costs. It misses heavy tails, and is here for comparison."""

import numpy as np
from scipy.special import stdtrit

from iclq_baselines.closed_loop import weigh
from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.paths import plain_start
from iclq_baselines.gap.result import Excess
from iclq_baselines.solution import Solution


def plain_excess(
    solution: Solution, actor: Actor, count: int, steps: int, rng: np.random.Generator
) -> Excess:
    problem = solution.problem
    paths, costs = plain_start(solution, actor, count, rng), np.zeros(count)
    for t in range(steps):
        squares = problem.discount**t * paths.size**2
        costs += weigh(squares, paths.advance().cost)
    costs += weigh(paths.x**2, np.array(problem.discount**steps * problem.terminal))
    if not (largest := costs.max() or 1.0) < 1e290:
        return Excess(np.inf)
    margin = stdtrit(count - 1, 0.975) * largest * (costs / largest).std(ddof=1) / np.sqrt(count)
    return Excess(costs.mean() - solution.cost, margin)
