"""Whether a problem without an end has a finite cost, and the paper's tools for asking."""

import numpy as np

from iclq_baselines.solver.bellman import first_gains, sweep
from iclq_baselines.solver.growth import Bracket, layers
from iclq_gym.errors import InputError
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats
from iclq_gym.model.stage import Stage
from iclq_gym.problem import ProblemSource, load_problem


def growth_rate(problem: ProblemSource) -> Bracket:
    """(low, high) around the least factor by which any policy multiplies E[x^2] a step."""
    problem = load_problem(problem)
    start = problem.start_moments() > 0
    found = layers(_only_stage(problem), np.ones_like(start))
    return next((layer.bracket for layer in found if start[layer.pairs].any()), Bracket(0.0, 0.0))


def uncertainty_threshold(problem: ProblemSource) -> float:
    """E[A^2] - E[AB] E[B'B]^-1 E[AB]': the growth rate if there were no constraint."""
    moment = _second_moment(_only_stage(problem))
    scale = np.sqrt(np.diag(moment))
    scale[scale == 0] = 1.0
    unit = moment / scale / scale[:, None]
    hedged = unit[0, 1:] @ np.linalg.pinv(unit[1:, 1:], rtol=1e-14) @ unit[1:, 0]
    return max(float((unit[0, 0] - hedged) * scale[0] ** 2), 0.0)


def sufficient_bound(problem: ProblemSource) -> float:
    """sqrt(E[A^2]) + sqrt(eta) |K| at the smallest feasible K. Below 1, a finite cost exists.

    eta is the largest eigenvalue of E[B'B]. This corrects the paper's Theorem 4.
    """
    stage = _only_stage(problem)
    moment = _second_moment(stage)
    eta = np.linalg.eigvalsh(moment[1:, 1:])[-1]
    return float(np.sqrt(moment[0, 0]) + np.sqrt(eta) * np.linalg.norm(stage.polytope.nearest_zero))


def value_iteration(problem: ProblemSource, iterations: int) -> Floats:
    """The paper's algorithm from G = 0, as its history [iterations + 1, regime, side].

    It gives no verdict: slow convergence and divergence look alike here.
    """
    problem = load_problem(problem)
    check_limit("iterations", iterations, "steps")
    stage = _only_stage(problem)
    history, gains = [np.zeros((problem.regimes, 2))], first_gains(stage)
    for _ in range(iterations):
        values, gains, _ = sweep(stage, problem.discount * history[-1], gains)
        history.append(values)
    return np.array(history)


def _only_stage(problem: ProblemSource) -> Stage:
    stages = load_problem(problem).stages
    if len(stages) > 1:
        raise InputError("stages: this needs a problem whose data do not vary with time")
    return stages[0]


def _second_moment(stage: Stage) -> Floats:
    if len(stage.laws) > 1:
        raise InputError("noise: this formula is for a single regime; use growth_rate")
    return stage.laws[0].second_moment()
