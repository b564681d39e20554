"""Refines the grid, and a random policy's draws, until the estimated error is small enough."""

from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from iclq_baselines.adapters.normal_actions import quasi_normals
from iclq_baselines.checks.randomness import PROBED_DRAWS, is_random
from iclq_baselines.gap.grid import accuracy
from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.gap.grid.nodes import Grid
from iclq_baselines.gap.grid.outcomes import count_outcomes
from iclq_baselines.policies import batches
from iclq_baselines.solver.solution import Solution
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import SIGNS, TINY, Floats
from iclq_gym.problem import Problem

_FIRST_INTERVALS_IF_RANDOM = 128
_FIRST_DRAWS = 32
_MORE_DRAWS = (2, 4)  # the factors on the draws in one round
_NOISE_IN_GRID_ERROR = 0.5  # a sampling error above this share of the grid's may be what causes it
_FINER = (1.3, 16.0)  # in one round: the least factor on all intervals, and the greatest on one
_FINER_MARGIN = 1.15  # so that one more round is seldom needed
_MUST_HALVE = 8  # if so many times the intervals do not halve the error, more will not meet the aim
_SMOOTHED_INTERVALS = 5  # neighbours are cut alike, since the error moves as the grid changes
_MOST_CONTROLS = 2**26  # numbers, over all steps and nodes
_MOST_OUTCOMES = 2**24  # of one step
_MOST_WORK = 2**30  # outcomes of all steps, which take about half a minute
_MOST_INTERVALS = 2**17
_PROBED_INTERVALS = 64
_TOO_LARGE = (
    "the problem has too many steps, regimes or scenarios for a grid of this policy's values. "
    'Measure its gap with method="auto"'
)


class Tolerances(NamedTuple):
    """The errors to reach, as shares of the values."""

    if_deterministic: float = 1e-4
    if_random: float = 2e-2  # sampling converges slowly
    least_intervals: int = 256  # of a deterministic policy's grid

    @classmethod
    def of(cls, tolerance: float | None) -> "Tolerances":
        """From a user's one tolerance; None stands for the defaults."""
        if tolerance is None:
            return cls()
        if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise InputError(f"tolerance: expected a number between 0 and 1, got {tolerance!r}")
        return cls(tolerance, tolerance)


class _Round(NamedTuple):
    intervals: int
    error: float


class Refined(NamedTuple):
    """An evaluation, and how far it can be trusted."""

    evaluation: Evaluation
    error: float  # of the values, as a share of them, over the visited and the nearby states


def evaluate_table(solution: Solution, gains: Floats, tolerances: Tolerances) -> Refined:
    """Evaluate a table of gains [t, regime, side, n], for which any grid is exact."""
    grid = Grid.around(solution.problem.system.start_size, tolerances.least_intervals)
    controls = gains[:, :, :, None, None] * grid.sizes[:, None, None]
    return Refined(Evaluation.of(solution, grid, controls), 0.0)


def refine(
    solution: Solution,
    controller: BatchedController,
    tolerances: Tolerances,
    rng: np.random.Generator,
) -> Refined:
    """Evaluate a policy without memory to within its tolerance.

    Raises:
        NotConverged: If that would take too fine a grid, or the cost is not finite.
    """
    problem, error = solution.problem, None
    probed = Grid.around(problem.system.start_size, _PROBED_INTERVALS)
    if not _is_affordable(problem, probed, PROBED_DRAWS):
        raise NotConverged(_TOO_LARGE)
    intervals, draws, tolerance = tolerances.least_intervals, 1, tolerances.if_deterministic
    if is_random(controller, probed.sizes):
        intervals, draws, tolerance = _FIRST_INTERVALS_IF_RANDOM, _FIRST_DRAWS, tolerances.if_random
    grid = Grid.around(problem.system.start_size, intervals)
    earlier = _Round(grid.intervals, np.inf)
    while _is_affordable(problem, grid, draws):
        evaluation = Evaluation.of(solution, grid, _controls_at_nodes(controller, grid, draws, rng))
        if not np.isfinite(evaluation.start_excess):
            raise NotConverged("the policy's cost on the grid is not finite, so it has no values")
        grid_error = accuracy.grid_error(evaluation)
        sampling_error = accuracy.sampling_error(evaluation) if evaluation.is_random else 0.0
        if (error := max(grid_error, sampling_error)) <= tolerance:
            return Refined(evaluation, error)
        if sampling_error > _NOISE_IN_GRID_ERROR * grid_error:
            draws = _more_draws(draws, sampling_error / tolerance)
        else:
            if grid.intervals >= _MUST_HALVE * earlier.intervals and error > earlier.error / 2:
                break
            if error <= earlier.error / 2:
                earlier = _Round(grid.intervals, error)
            grid = _finer(evaluation, draws, grid_error / tolerance)
    if error is None:
        raise NotConverged(_TOO_LARGE)
    raise NotConverged(
        f"the policy's values have an estimated error of {error:.2g}, and {tolerance:.2g} would "
        'take too large a grid. Pass a larger `tolerance`, or measure its gap with method="auto"'
    )


def _more_draws(draws: int, shortfall: float) -> int:
    """The error falls as the draws' square root. Sobol points are best in powers of two."""
    least, most = _MORE_DRAWS
    return draws * (least if shortfall**2 < least else most)


def _finer(evaluation: Evaluation, draws: int, shortfall: float) -> Grid:
    """The grid that should divide the error by `shortfall`, or one nearer that is affordable.

    An interval's error goes as its width squared. So the fewest new nodes are needed if each is cut
    in proportion to the cube root of its error, and sizes that carry no weight get none.
    """
    grid, (least, most) = evaluation.grid, _FINER
    errors = maximum_filter1d(accuracy.error_by_interval(evaluation), _SMOOTHED_INTERVALS) + TINY
    roots = np.cbrt(errors)
    scale = _FINER_MARGIN * np.sqrt(shortfall * roots.sum() / errors.sum())
    factors = (scale * roots).clip(1.0, most)
    factors *= max(1.0, least / factors.mean())
    while factors.mean() > least**2 and not _is_affordable(
        evaluation.chain.problem, grid.finer(factors), draws
    ):
        factors = np.maximum(factors / least, 1.0)
    return grid.finer(factors)


def _is_affordable(problem: Problem, grid: Grid, draws: int) -> bool:
    outcomes = sum(count_outcomes(law, grid.quadrature_points) for law in problem.stage(0).laws)
    rows = len(grid.x) * draws
    controls = rows * problem.steps * problem.regimes * problem.controls
    is_quick = rows * outcomes * problem.steps <= _MOST_WORK and grid.intervals <= _MOST_INTERVALS
    return is_quick and controls <= _MOST_CONTROLS and rows * outcomes <= _MOST_OUTCOMES


def _controls_at_nodes(
    controller: BatchedController, grid: Grid, draws: int, rng: np.random.Generator
) -> Floats:
    """The controls [row, regime, side, node, draw, n] that reach the system."""
    problem, normal_actions = controller.problem, controller.normal_actions
    shape = (problem.regimes, 2, len(grid.sizes))
    regime, side, node = np.indices(shape).reshape(3, -1)
    x = SIGNS[side] * grid.sizes[node]
    controls = np.empty((problem.steps, len(x) * draws, problem.controls))
    for t in range(problem.steps):
        observations = controller.observe(np.full(len(x), t), regime, x)
        if normal_actions is None:
            actions = controller.act_on(batches.take(observations, np.arange(len(x)).repeat(draws)))
        else:  # all nodes share their noise, so that the values stay smooth in x
            noise = quasi_normals(draws, normal_actions.dimension, rng)
            actions = normal_actions.actions(observations, noise[None])
        controls[t] = controller.apply(t, np.repeat(x, draws), actions).controls
    return controls.reshape(problem.steps, *shape, draws, -1)
