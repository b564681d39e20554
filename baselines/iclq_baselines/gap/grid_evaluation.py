"""A policy's excess cost from every node of one grid, and the probability of being there.

    excess[t] = advantage[t] + discount * E[excess[t + 1]],    V = V* + excess

Working with the excess keeps the interpolation's error in proportion to the gap. Arrays over states
are [t, regime, side, node], with a single t for an infinite horizon.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from iclq_baselines.gap.grid import Grid, Transitions
from iclq_baselines.gap.result import BREAKDOWN_STEPS
from iclq_baselines.solver.closed_loop import MARGIN, times_or_zero
from iclq_baselines.solver.solution import Solution, excess_over
from iclq_gym.model.arrays import SIGNS, Floats
from iclq_gym.problem import Problem

_AT_LEAST_ONE = 1 - 1e-6  # a convergent series that starts with 1, but for rounding


class Evaluation(NamedTuple):
    """A policy, evaluated on one grid."""

    grid: Grid
    excess: Floats  # V - V*
    probability: Floats  # at step t; for an infinite horizon, at a random one of the first 100
    breakdown: Floats  # the start's excess by [t, regime, side]

    @property
    def start_excess(self) -> float:
        """The policy's expected cost less the optimal one."""
        return float(self.breakdown.sum())


def signed_nodes(grid: Grid) -> Floats:
    """The x of each node, flat over (side, node)."""
    return np.outer(SIGNS, grid.sizes).ravel()


def advantages_at_nodes(solution: Solution, grid: Grid, controls: Floats) -> Floats:
    """Q* - V* of each of the controls [t, regime, side, node, draw, n]."""
    advantages = np.empty(controls.shape[:-1])
    regime, side, node, _ = np.indices(advantages.shape[1:]).reshape(4, -1)
    x = SIGNS[side] * grid.sizes[node]
    for t, u in enumerate(controls):
        costs = solution.cost_after(t, regime, x, u.reshape(len(x), -1))
        advantages[t].flat = excess_over(
            costs, times_or_zero(x**2, solution.values[t, regime, side])
        )
    return advantages


def evaluate(problem: Problem, grid: Grid, controls: Floats, advantages: Floats) -> Evaluation:
    """Evaluate the policy with these controls and advantages, as `advantages_at_nodes` has them."""
    x = signed_nodes(grid)

    def transitions(t: int) -> list[Transitions]:
        pairs = zip(problem.stage(t).laws, controls[t], strict=True)
        return [Transitions.of(grid, law, x, u.reshape(len(x), *u.shape[2:])) for law, u in pairs]

    mean_advantages = advantages.mean(axis=-1)
    if problem.horizon is None:
        return _infinite_horizon(problem, grid, transitions(0), mean_advantages[0])
    excess, probability = mean_advantages.copy(), np.empty(mean_advantages.shape)
    for t in reversed(range(problem.horizon - 1)):
        later = [each.expect(excess[t + 1]) for each in transitions(t)]
        excess[t] += problem.discount * np.reshape(later, excess[t].shape)
    probability[0] = _start(problem, grid)
    for t in range(problem.horizon - 1):  # built again, since all steps' would fill the memory
        pairs = zip(transitions(t), probability[t], strict=True)
        probability[t + 1].flat = sum(each.spread(now.ravel(), len(x)) for each, now in pairs)
    discounts = problem.discount ** np.arange(problem.horizon)[:, None, None]
    breakdown = discounts * times_or_zero(probability, mean_advantages).sum(axis=-1)
    return Evaluation(grid, excess, probability, breakdown)


def _start(problem: Problem, grid: Grid) -> Floats:
    column, lower, upper = grid.locate(problem.start_x)
    width = 2 * len(grid.sizes)
    by_node = np.bincount(column, lower, width) + np.bincount(column + 1, upper, width)
    return np.multiply.outer(problem.start_regimes, by_node.reshape(2, -1) / len(problem.start_x))


def _infinite_horizon(
    problem: Problem, grid: Grid, transitions: list[Transitions], advantages: Floats
) -> Evaluation:
    """One sparse linear system."""
    step = sparse.vstack([each.matrix(2 * len(grid.sizes)) for each in transitions], format="csr")
    sizes = np.broadcast_to(np.maximum(grid.sizes, grid.sizes[1]), advantages.shape).ravel()
    excess = _sum_series(problem.discount * step, advantages.ravel(), sizes**2)
    excess = excess.reshape(advantages.shape)
    probabilities = [_start(problem, grid).ravel()]
    for _ in range(BREAKDOWN_STEPS - 1):
        probabilities.append(probabilities[-1] @ step)
    probability = np.reshape(probabilities, (-1, *advantages.shape))
    charged = np.array([*[advantages] * (BREAKDOWN_STEPS - 1), excess])  # the last row has the rest
    discounts = problem.discount ** np.arange(BREAKDOWN_STEPS)[:, None, None]
    breakdown = discounts * times_or_zero(probability, charged).sum(axis=-1)
    return Evaluation(grid, excess[None], probability.mean(axis=0)[None], breakdown)


def _sum_series(step: sparse.csr_array, source: Floats, units: Floats) -> Floats:
    """Source + step source + step^2 source + ..., which is infinite where it diverges.

    It is solved in the given units, in which its terms are of one size.
    """
    total = np.where(_can_reach(step, np.isinf(source)), np.inf, 0.0)
    rows = np.flatnonzero(_can_reach(step, source > 0) & (total == 0))
    if not rows.size:
        return total
    scale = sparse.diags_array(units[rows])
    scaled = sparse.diags_array(1 / units[rows]) @ step[rows][:, rows] @ scale
    # With the margin a factor of exactly 1 diverges, and does not make the matrix singular.
    factors = splu(((1 - MARGIN) * sparse.eye_array(len(rows)) - scaled).tocsc())
    total[rows] = units[rows] * factors.solve(source[rows] / units[rows]).clip(0)
    diverges = np.zeros(len(source), dtype=np.bool_)
    diverges[rows] = ~(factors.solve(np.ones(len(rows))) >= _AT_LEAST_ONE)
    return np.where(_can_reach(step, diverges), np.inf, total)


def _can_reach(step: sparse.csr_array, targets: np.ndarray) -> np.ndarray:
    reached = targets
    while (wider := reached | (step @ reached > 0)).sum() > reached.sum():
        reached = wider
    return reached
