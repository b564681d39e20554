"""Whether an infinite horizon has a finite cost, and the paper's tools for asking."""

import numpy as np

from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.solver.bellman import first_gains, sweep
from iclq_baselines.solver.growth import Bracket, only_stage
from iclq_gym.errors import InputError
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats
from iclq_gym.model.stage import Stage
from iclq_gym.problem import ProblemSource, load_problem

_RANK_TOLERANCE = 1e-14  # controls that are this nearly redundant count as redundant


def growth_rate(problem: ProblemSource) -> Bracket:
    """Find the least factor by which any feasible policy multiplies E[x^2] a step.

    With a positive definite cost, the infinite horizon has a finite optimum exactly when
    discount * rate < 1. For parts the rate is the largest of theirs, and for matrices it is that
    from the worst state. Additive noise makes it at least 1, since x then never vanishes.

    Args:
        problem: A task id, a problem file, a dict or a Problem.

    Returns:
        (low, high): proved bounds on the rate.

    Raises:
        InputError: If the problem varies with time.
        NotConverged: If no lower bound could be proved.

    Examples:
        >>> problem = Problem.from_arrays(horizon="infinite", A=[1, 0], B=[1, 1], R=1, q=1)
        >>> round(growth_rate(problem).high, 9)
        0.25
    """
    problem = load_problem(problem)
    return resolve(kind_of(problem).value_function).least_growth(problem)


def uncertainty_threshold(problem: ProblemSource) -> float:
    """Compute the growth rate that the problem would have without its constraint.

        E[A^2] - E[AB] E[B'B]^-1 E[AB]'

    Args:
        problem: A task id, a problem file, a dict or a Problem.

    Returns:
        That rate.

    Raises:
        InputError: If the problem has regimes, or varies with time.

    Examples:
        >>> problem = Problem.from_arrays(horizon="infinite", A=[1, 0], B=[1, 1], R=1, q=1)
        >>> round(uncertainty_threshold(problem), 9)
        0.25
    """
    moment = _second_moment(only_stage(load_problem(problem)))
    scale = np.sqrt(np.diag(moment))
    scale[scale == 0] = 1.0
    unit = moment / scale / scale[:, None]
    hedged = unit[0, 1:] @ np.linalg.pinv(unit[1:, 1:], rtol=_RANK_TOLERANCE) @ unit[1:, 0]
    return max(float((unit[0, 0] - hedged) * scale[0] ** 2), 0.0)


def sufficient_bound(problem: ProblemSource) -> float:
    """Compute a bound that proves a finite cost if it is below 1: the paper's Theorem 4, corrected.

        sqrt(E[A^2]) + sqrt(eta) |K|

    Here K is the smallest feasible gain, and eta the largest eigenvalue of E[B'B].

    Args:
        problem: A task id, a problem file, a dict or a Problem.

    Returns:
        The bound.

    Raises:
        InputError: If the problem has regimes, or varies with time.

    Examples:
        >>> problem = Problem.from_arrays(horizon="infinite", A=[1, 0], B=[1, 1], R=1, q=1)
        >>> round(sufficient_bound(problem), 4)
        0.7071
    """
    stage = only_stage(load_problem(problem))
    moment = _second_moment(stage)
    eta = np.linalg.eigvalsh(moment[1:, 1:])[-1]
    return float(np.sqrt(moment[0, 0]) + np.sqrt(eta) * np.linalg.norm(stage.polytope.nearest_zero))


def value_iteration(problem: ProblemSource, iterations: int) -> Floats:
    """Run the paper's algorithm: the Riccati recursion, over and over from G = 0.

    It gives no verdict, since slow convergence and divergence look alike. `solve` does.

    Args:
        problem: A task id, a problem file, a dict or a Problem.
        iterations: How many.

    Returns:
        The history of G [iterations + 1, regimes, 2].

    Raises:
        InputError: If the problem varies with time.

    Examples:
        >>> problem = Problem.from_arrays(horizon="infinite", A=[1, 0], B=[1, 1], R=1, q=1)
        >>> value_iteration(problem, 2)[:, 0, 0].round(3).tolist()
        [0.0, 1.0, 1.375]
    """
    problem = load_problem(problem)
    check_limit("iterations", iterations, "steps")
    stage = only_stage(problem)
    history, gains = [np.zeros((problem.regimes, 2))], first_gains(stage)
    for _ in range(iterations):
        values, gains, _ = sweep(stage, problem.discount * history[-1], gains)
        history.append(values)
    return np.array(history)


def _second_moment(stage: Stage) -> Floats:
    if len(stage.laws) > 1:
        raise InputError("noise: this formula is for a single regime; use growth_rate")
    return stage.laws[0].second_moment()
