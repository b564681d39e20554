"""Refines the grid, and a random policy's draws, until the estimated error is small enough."""

from typing import NamedTuple

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.grid import accuracy
from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.gap.grid.nodes import Grid
from iclq_baselines.gap.grid.outcomes import count_outcomes
from iclq_baselines.policies import batches
from iclq_baselines.policies.normal_actions import quasi_normals
from iclq_baselines.policies.probes import PROBE_ROWS
from iclq_baselines.solver.solution import Solution
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import SIGNS, Floats
from iclq_gym.problem import Problem

_FIRST_INTERVALS = 256
_FIRST_INTERVALS_IF_RANDOM = 128
_FIRST_DRAWS = 32
_FINER = (1.5, 16.0)  # the least and the greatest factor on the intervals, in one round
_FINER_MARGIN = 1.15  # so that one more round is seldom needed
_MULTIPLE = 4  # of the intervals, so that the coarser grid has the start's size as a node too
_MOST_CONTROLS = 2**26  # numbers, over all steps and nodes
_MOST_OUTCOMES = 2**24  # of one step
_PROBED_SIZES = (0.01, 1.0, 100.0)  # beside the start, where a policy is tested for randomness


class Tolerances(NamedTuple):
    """The errors to reach, as shares of the values."""

    if_deterministic: float = 1e-4
    if_random: float = 2e-2  # sampling converges slowly

    @classmethod
    def of(cls, tolerance: float | None) -> "Tolerances":
        """From a user's one tolerance; None stands for the defaults."""
        if tolerance is None:
            return cls()
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance: expected a number between 0 and 1, got {tolerance!r}")
        return cls(tolerance, tolerance)


class Refined(NamedTuple):
    """An evaluation, and how far it can be trusted."""

    evaluation: Evaluation
    error: float  # of the values, as a share of them, over the visited and the nearby states


def refuse_memory(actor: Actor) -> None:
    """Raise InputError if the policy has memory, and so no values on a grid."""
    if actor.is_recurrent:
        raise InputError(
            "policy: it has memory, so its value is no function of the state and there is no grid "
            'of it. Its gap can be measured with method="auto"'
        )


def evaluate_table(solution: Solution, gains: Floats) -> Refined:
    """Evaluate a table of gains [t, regime, side, n], for which any grid is exact."""
    grid = Grid(solution.problem.system.start_size, _FIRST_INTERVALS)
    controls = gains[:, :, :, None, None] * grid.sizes[:, None, None]
    return Refined(Evaluation.of(solution, grid, controls), 0.0)


def refine(
    solution: Solution, actor: Actor, tolerances: Tolerances, rng: np.random.Generator
) -> Refined:
    """Evaluate a policy without memory to within its tolerance.

    Raises:
        NotConverged: If that would take too fine a grid, or the cost is not finite.
    """
    problem, error = solution.problem, None
    intervals, draws, tolerance = _FIRST_INTERVALS, 1, tolerances.if_deterministic
    if _is_random(actor):
        intervals, draws, tolerance = _FIRST_INTERVALS_IF_RANDOM, _FIRST_DRAWS, tolerances.if_random
    grid = Grid(problem.system.start_size, intervals)
    while _is_affordable(problem, grid, draws):
        evaluation = Evaluation.of(solution, grid, _controls_at_nodes(actor, grid, draws, rng))
        if not np.isfinite(evaluation.start_excess):
            raise NotConverged("the policy's cost on the grid is not finite, so it has no values")
        grid_error = accuracy.grid_error(evaluation)
        sampling_error = accuracy.sampling_error(evaluation) if evaluation.is_random else 0.0
        if (error := max(grid_error, sampling_error)) <= tolerance:
            return Refined(evaluation, error)
        if sampling_error > grid_error / 2:  # sampling noise shows in the grid's error too
            draws *= 2 if (sampling_error / tolerance) ** 2 < 2 else 4  # it falls as 1 / sqrt
        else:
            grid = _finer(problem, grid, draws, grid_error / tolerance)
    if error is None:
        raise NotConverged(
            "the problem has too many steps, regimes or scenarios for a grid of this policy's "
            'values. Measure its gap with method="auto"'
        )
    raise NotConverged(
        f"the policy's values have an estimated error of {error:.2g}, and {tolerance:.2g} would "
        'take too large a grid. Pass a larger `tolerance`, or measure its gap with method="auto"'
    )


def _finer(problem: Problem, grid: Grid, draws: int, shortfall: float) -> Grid:
    """The grid that should divide the error by `shortfall`, or one nearer that is affordable."""
    least, most = _FINER
    factor = np.clip(_FINER_MARGIN * np.sqrt(shortfall), least, most)  # the error goes as spacing^2
    while True:
        finer = Grid(grid.centre, batches.round_up(int(factor * grid.intervals), _MULTIPLE))
        if factor <= least or _is_affordable(problem, finer, draws):
            return finer
        factor = max(factor / least, least)


def _is_random(actor: Actor) -> bool:
    if actor.normal_actions is not None:
        return True
    problem = actor.problem
    draws = max(2, PROBE_ROWS // problem.regimes)
    for t in {0, problem.steps // 2, problem.steps - 1}:
        for size in _PROBED_SIZES:
            gains = actor.gains_at(size * problem.system.start_size, draws, t)
            if not batches.agree(gains[:, :, 1:], gains[:, :, :-1]):
                return True
    return False


def _is_affordable(problem: Problem, grid: Grid, draws: int) -> bool:
    outcomes = sum(count_outcomes(law, grid.quadrature_points) for law in problem.stage(0).laws)
    rows = len(grid.x) * draws
    controls = rows * problem.steps * problem.regimes * problem.controls
    return controls <= _MOST_CONTROLS and rows * outcomes <= _MOST_OUTCOMES


def _controls_at_nodes(actor: Actor, grid: Grid, draws: int, rng: np.random.Generator) -> Floats:
    """The controls [row, regime, side, node, draw, n] that reach the system."""
    problem, law = actor.problem, actor.normal_actions
    shape = (problem.regimes, 2, len(grid.sizes))
    regime, side, node = np.indices(shape).reshape(3, -1)
    x = SIGNS[side] * grid.sizes[node]
    controls = np.empty((problem.steps, len(x) * draws, problem.controls))
    for t in range(problem.steps):
        steps = np.full(len(x), t)
        if law is None:
            actions = actor.ask(*(np.repeat(each, draws) for each in (steps, regime, x)))
        else:  # all nodes share their noise, so that the values stay smooth in x
            noise = quasi_normals(draws, law.size, rng)
            actions = law.actions(actor.observe(steps, regime, x), noise[None])
        controls[t] = actor.apply(t, np.repeat(x, draws), actions).controls
    return controls.reshape(problem.steps, *shape, draws, -1)
