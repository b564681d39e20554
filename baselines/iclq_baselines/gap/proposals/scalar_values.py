"""The values that the tilt follows for a scalar state, or for each part."""

from collections.abc import Callable, Sequence

import numpy as np

from iclq_baselines.gap.proposals.proposal import LEAST_TILT, Controls
from iclq_baselines.solver.closed_loop import (
    Loop,
    close_loop,
    geometric_sum,
    is_summable,
    spectral_radius,
    times_or_zero,
)
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import Floats

_LEAST_SQUARES = 1e-12  # in units of the squared size: less in a pair shows nothing of it


def own_values(
    solutions: Sequence[Solution], controls_at: Callable[[int], Sequence[Controls]]
) -> tuple[Floats, ...]:
    """For each scalar solution, the values [t, regime, side] of a policy that drew these controls.

    They are V* for a good policy, and for a bad one they point to where that policy's cost is.
    """
    tables = tuple(solution.values.copy() for solution in solutions)
    problem = solutions[0].problem
    for t in reversed(range(problem.steps)):
        for solution, controls, values in zip(solutions, controls_at(t), tables, strict=True):
            c, L = _fitted_loop(solution, t, controls)
            all_pairs = np.ones(len(c), dtype=np.bool_)
            if problem.horizon:
                later = times_or_zero(problem.discount * L, values[t + 1].ravel())
                values[t].flat = c + later.sum(axis=1)
            elif is_summable(problem.discount, spectral_radius(L, all_pairs)):
                values[t].flat = geometric_sum(problem.discount * L, c, all_pairs)
    return tables


def tilt_toward(values: Floats) -> Floats:
    """Values scaled to at most 1, and lifted so that no pair is left unvisited."""
    largest = values[np.isfinite(values)].max(initial=0.0)
    return np.minimum(values / largest, 1.0) + LEAST_TILT if largest > 0 else np.ones_like(values)


def _fitted_loop(solution: Solution, t: int, controls: Controls) -> Loop:
    """Each pair's sums over its controls, divided by its sum of x^2; without any, the optimum's."""
    stage, (regime, x, u) = solution.problem.stage(t), controls
    pairs, pair = 2 * len(stage.laws), 2 * regime + (x < 0)
    squares, costs = np.bincount(pair, x**2, pairs), np.bincount(pair, stage.cost(x, u), pairs)
    is_seen = squares > _LEAST_SQUARES
    if is_seen.all():
        c, L = np.empty(pairs), np.empty((pairs, pairs))
    else:
        c, L = close_loop(stage, solution.gains[t])
    for seen in np.flatnonzero(is_seen):
        rows, law = pair == seen, stage.laws[seen // 2]
        c[seen] = costs[seen] / squares[seen]
        moments = law.moments(x[rows], u[rows]).sum(axis=0)
        L[seen] = (law.successors.T @ moments).ravel() / squares[seen]
    return Loop(c, L)
