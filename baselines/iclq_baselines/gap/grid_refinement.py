"""Refines the grid, and a random policy's draws, until the estimated error is small enough."""

from typing import NamedTuple

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.grid import Grid
from iclq_baselines.gap.grid_evaluation import (
    Evaluation,
    advantages_at_nodes,
    evaluate,
    signed_nodes,
)
from iclq_baselines.gap.instability import unstable_rate
from iclq_baselines.policies import batches
from iclq_baselines.policies.probes import PROBE_ROWS
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.solution import Solution
from iclq_gym.envs.starts import start_size
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import SIGNS, TINY, Floats

# The default errors, as shares of the values. Sampling a random policy's actions converges slowly.
TOLERANCE, TOLERANCE_IF_RANDOM = 1e-4, 2e-2
_FIRST_INTERVALS, _FIRST_INTERVALS_IF_RANDOM = 256, 64
_FIRST_DRAWS, _MORE_DRAWS = 32, 4  # a factor, which halves the sampling error
_NEARBY, _QUANTILE = 100.0, 0.99  # a factor on the start's |x|, and a share of those states
_BATCHES = 8  # of the draws, whose spread gives the sampling error
_MOST_CONTROLS = 2**26  # numbers, over all steps and nodes
_MOST_OUTCOMES = 2**24  # of one step
_PROBED_SIZES = (0.01, 1.0, 100.0)  # beside the start, where a policy is tested for randomness


class Refined(NamedTuple):
    """An evaluation, and how far it can be trusted."""

    evaluation: Evaluation
    error: float  # of the values, as a share of them, over the visited and the nearby states
    is_random: bool


def rate_if_unstable(solution: Solution, actor: Actor, seed: int | None) -> float | None:
    """Check that a policy can have values on a grid; its growth rate if its cost is infinite.

    Raises:
        InputError: If it has memory.
    """
    if actor.is_recurrent:
        raise InputError(
            "policy: it has memory, so its value is no function of the state and there is no grid "
            'of it. Its gap can be measured with method="auto"'
        )
    if solution.problem.horizon:
        return None
    return unstable_rate(solution, actor, np.random.default_rng(seed))


def refine(
    solution: Solution, actor: Actor, table: Floats | None, tolerance: float | None
) -> Refined:
    """Evaluate a policy without memory to within a tolerance.

    The grid's error is estimated from every second node, and the sampling error from batches of
    the draws.

    Args:
        solution: The optimum.
        actor: The policy.
        table: Its gains, if they are all there is to it. Then the values are exact.
        tolerance: The error to reach; None for the default.

    Raises:
        NotConverged: If that would take too fine a grid, or the cost is not finite.
    """
    problem = solution.problem
    is_random = table is None and _is_random(actor)
    tolerance = tolerance or (TOLERANCE_IF_RANDOM if is_random else TOLERANCE)
    grid = Grid(start_size(problem), _FIRST_INTERVALS_IF_RANDOM if is_random else _FIRST_INTERVALS)
    draws, error = _FIRST_DRAWS if is_random else 1, np.inf
    while _is_affordable(solution, grid, draws):
        controls = _controls_at_nodes(actor, table, grid, draws)
        advantages = advantages_at_nodes(solution, grid, controls)
        fine = evaluate(problem, grid, controls, advantages)
        if table is not None:
            return Refined(fine, 0.0, is_random)
        if not np.isfinite(fine.start_excess):
            raise NotConverged("the policy's cost on the grid is not finite, so it has no values")
        coarser, kept = grid.coarser()
        coarse = evaluate(problem, coarser, controls[:, :, :, kept], advantages[:, :, :, kept])
        grid_error, sampling_error = _difference(solution, fine, coarse), 0.0
        if is_random:
            sampling_error = _sampling_error(solution, fine, controls, advantages)
        else:
            grid_error = max(grid_error, _difference_nearby(solution, fine, coarse))
        if (error := max(grid_error, sampling_error)) <= tolerance:
            return Refined(fine, error, is_random)
        if sampling_error > grid_error / 2:  # sampling noise shows in the grid's error too
            draws *= _MORE_DRAWS
        else:
            grid = Grid(grid.centre, 2 * grid.intervals)
    raise NotConverged(
        f"the policy's values have an estimated error of {error:.2g}, and {tolerance:.2g} would "
        'take too large a grid. Pass a larger `tolerance`, or measure its gap with method="auto"'
    )


def optimal_values_at_nodes(solution: Solution, grid: Grid) -> Floats:
    """V* as [t, regime, side, node]."""
    return times_or_zero(solution.values[: solution.problem.steps, :, :, None], grid.sizes**2)


def _is_random(actor: Actor) -> bool:
    problem = actor.problem
    draws = max(2, PROBE_ROWS // problem.regimes)
    for t in {0, problem.steps // 2, problem.steps - 1}:
        for size in _PROBED_SIZES:
            gains = actor.gains_at(size * start_size(problem), draws, t)
            if not batches.agree(gains[:, :, 1:], gains[:, :, :-1]):
                return True
    return False


def _is_affordable(solution: Solution, grid: Grid, draws: int) -> bool:
    problem = solution.problem
    mixtures = [law.mixture() for law in problem.stage(0).laws]
    outcomes = sum(
        len(m.centres) * (2 * grid.quadrature_points if m.spread.size else 1) for m in mixtures
    )
    rows = 2 * len(grid.sizes) * draws
    controls = rows * problem.steps * problem.regimes * problem.controls
    return controls <= _MOST_CONTROLS and rows * outcomes <= _MOST_OUTCOMES


def _controls_at_nodes(actor: Actor, table: Floats | None, grid: Grid, draws: int) -> Floats:
    """The controls [t, regime, side, node, draw, n] that reach the system."""
    if table is not None:
        return table[:, :, :, None, None] * grid.sizes[:, None, None]
    problem = actor.problem
    shape = (problem.regimes, 2, len(grid.sizes), draws)
    regime, side, node, _ = np.indices(shape).reshape(4, -1)
    x = SIGNS[side] * grid.sizes[node]
    size = np.where(x == 0, 1.0, np.abs(x))
    controls = [actor.controls(t, regime, x, size) * size[:, None] for t in range(problem.steps)]
    return np.reshape(controls, (problem.steps, *shape, -1))


def _sampling_error(
    solution: Solution, whole: Evaluation, controls: Floats, advantages: Floats
) -> float:
    """Two standard errors, from evaluations with disjoint batches of the draws."""
    batch_errors = [
        _difference(
            solution,
            whole,
            evaluate(
                solution.problem,
                whole.grid,
                controls[..., batch::_BATCHES, :],
                advantages[..., batch::_BATCHES],
            ),
        )
        for batch in range(_BATCHES)
    ]
    return 2 * float(np.sqrt(np.mean(np.square(batch_errors)) / (_BATCHES - 1)))


def _difference(solution: Solution, fine: Evaluation, other: Evaluation) -> float:
    """E|V - the other's V| / E[V], at the step where that is largest, or at the start."""
    at_nodes = _excess_at_nodes(other, fine.grid)
    is_visited, ours = fine.probability > 0, fine.excess
    differences = np.abs(np.where(is_visited, at_nodes, 0) - np.where(is_visited, ours, 0))
    values = optimal_values_at_nodes(solution, fine.grid) + ours
    error, size = (
        times_or_zero(fine.probability, each).sum(axis=(1, 2, 3)) for each in (differences, values)
    )
    at_start = abs(fine.start_excess - other.start_excess) / (
        solution.cost + fine.start_excess + TINY
    )
    return float(max(at_start, *(error / (size + TINY))))


def _difference_nearby(solution: Solution, fine: Evaluation, other: Evaluation) -> float:
    """|V - the other's V| / V, over states of about the start's size, whether visited or not.

    It is a high quantile, since at a jump of the policy the largest never gets smaller.
    """
    grid = fine.grid
    values = optimal_values_at_nodes(solution, grid) + fine.excess
    is_near = (grid.sizes >= grid.centre / _NEARBY) & (grid.sizes <= grid.centre * _NEARBY)
    counted = is_near & np.isfinite(values) & (values > 0)
    if not counted.any():
        return 0.0
    differences = np.abs(_excess_at_nodes(other, grid)[counted] - fine.excess[counted])
    return float(np.quantile(differences / values[counted], _QUANTILE, method="higher"))


def _excess_at_nodes(evaluation: Evaluation, grid: Grid) -> Floats:
    """An evaluation's excess [t, regime, side, node] on another grid."""
    column, lower, upper = evaluation.grid.locate(signed_nodes(grid))
    excess = evaluation.excess.reshape(*evaluation.excess.shape[:2], -1)
    below, above = excess[..., column], excess[..., column + 1]
    between = times_or_zero(lower, below) + times_or_zero(upper, above)
    return between.reshape(*excess.shape[:2], 2, -1)
