"""From a problem to its solution."""

from functools import lru_cache

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW, Minimiser, first_gains, minimise, sweep
from iclq_baselines.solver.infinite import solve_infinite
from iclq_baselines.solver.solution import Solution
from iclq_gym.errors import InputError, check_choice
from iclq_gym.model.arrays import frozen
from iclq_gym.problem import Problem, ProblemSource, load_problem


def solve(problem: ProblemSource, backend: str = "daqp") -> Solution:
    """Compute the exact optimum, by the extended Riccati equations of Wu, Gao, Li and Shi.

        G[t, i, side] = min over H K <= d of
            K'RK + 2 s S'K + q + discount E[y^2 G[t + 1, next regime, side of y]]

    Here s is the sign of x, i the regime, and y = A s + B K. For an infinite horizon, G is the
    least fixed point.

    Args:
        problem: A task id, a problem file, a dict or a Problem.
        backend: "daqp", or "cvxpy" for a slower second solver of scenario problems.

    Returns:
        The optimal values and gains.

    Raises:
        InputError: If the problem is invalid.
        NoFiniteSolution: If every policy's cost is infinite.
        NotConverged: Rather than return a number that it cannot certify.

    Example:
        >>> round(solve("iclq/Box3-v0").cost, 6)
        3.551548
    """
    check_choice("backend", backend, ("daqp", "cvxpy"))
    if backend == "daqp":
        return solve_with(load_problem(problem), minimise)
    from iclq_baselines.solver.cvxpy_backend import CvxpyMinimiser

    return solve_with(load_problem(problem), CvxpyMinimiser())


def solve_with(problem: Problem, minimiser: Minimiser) -> Solution:
    """`solve`, with the given minimiser for each regime and side."""
    if problem.horizon is None:
        values, gains, residual = solve_infinite(problem, minimiser)
        return Solution(problem, frozen(values[None]), frozen(gains[None] + 0.0), residual)
    values = np.full((problem.horizon + 1, problem.regimes, 2), problem.terminal)
    gains = np.empty((problem.horizon, problem.regimes, 2, problem.controls))
    worst, polytope, warm = 0.0, None, first_gains(problem.stages[-1])
    for t in reversed(range(problem.horizon)):
        stage = problem.stage(t)
        if stage.polytope is not polytope:
            polytope, warm = stage.polytope, stage.polytope.project(warm)
        values[t], warm, residual = sweep(stage, problem.discount * values[t + 1], warm, minimiser)
        gains[t], worst = warm, max(worst, residual)
    solution = Solution(problem, frozen(values), frozen(gains + 0.0), worst)
    if solution.cost == np.inf:
        raise InputError(
            f"horizon: the optimal cost over {problem.horizon} steps is past {OVERFLOW:g}, "
            "too large to compute; shorten the horizon"
        )
    return solution


@lru_cache(maxsize=8)
def optimum(problem: Problem) -> Solution:
    """`solve`, remembered: training measures many policies on one problem."""
    return solve(problem)
