"""From a problem to its solution."""

from functools import lru_cache

from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.solver.certificate import LARGEST_RESIDUAL
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.value_functions.value_function import ValueFunction
from iclq_baselines.solver.watch import note_optimum_of
from iclq_gym.errors import NotConverged, check_choice
from iclq_gym.problem import Problem, ProblemSource, load_problem


def solve(problem: ProblemSource, backend: str = "daqp") -> Solution:
    """Compute the exact optimum, by the extended Riccati equations of Wu, Gao, Li and Shi.

        G[t, i, side] = min over H K <= d of
            K'RK + 2 s S'K + q + discount E[y^2 G[t + 1, next regime, side of y]]

    Here s is the sign of x, i the regime, and y = A s + B K. For an infinite horizon, G is the
    least fixed point. Parts are solved one by one, and matrices by their own Riccati equation.
    Hidden regimes are solved on a grid of beliefs, which gives bounds on their optimum.

    Args:
        problem: A task id, a problem file, a dict or a Problem.
        backend: "daqp", or "cvxpy" for a slower second solver. For a scalar state or parts, that
            needs scenarios.

    Returns:
        The optimal values and gains.

    Raises:
        InputError: If the problem is invalid.
        NoFiniteSolution: If every policy's cost is infinite.
        NotConverged: Rather than return a number that it cannot certify.

    Examples:
        >>> round(solve("iclq/Box3-v0").cost, 6)
        3.551548
    """
    check_choice("backend", backend, ("daqp", "cvxpy"))
    problem = load_problem(problem)
    note_optimum_of(problem)
    solved = resolve(kind_of(problem).value_function).solve(problem, backend)
    solution = Solution(problem, solved.values, solved.gains, solved.kkt_residual)
    if backend == "cvxpy":  # Clarabel's tolerance can grow with x, and no residual shows that
        compare_with_cvxpy(optimum(problem), solved)
    return solution


def compare_with_cvxpy(solution: Solution, by_cvxpy: ValueFunction | None = None) -> float:
    """The largest relative difference from cvxpy's values, or NotConverged if that is not small."""
    ours = solution.value_function
    difference = ours.difference_from(by_cvxpy or ours.solve(solution.problem, "cvxpy"))
    if not difference <= LARGEST_RESIDUAL:
        raise NotConverged(f"the two solvers' values differ by {difference:.3g}, relative")
    return difference


def optimum(problem: Problem) -> Solution:
    """`solve`, remembered: training measures many policies on one problem."""
    note_optimum_of(problem)
    return _remembered(problem, problem.is_state_space_model)


@lru_cache(maxsize=8)
def _remembered(problem: Problem, is_state_space_model: bool) -> Solution:
    """A model may be refused where an equal problem is not, so each has an entry of its own."""
    return solve(problem)
