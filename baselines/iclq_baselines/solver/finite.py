"""The Riccati equations of a scalar state, backward from a finite horizon."""

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW, Minimiser, Sweep, first_gains, sweep
from iclq_gym.errors import InputError
from iclq_gym.problem import Problem


def solve_finite(problem: Problem, minimiser: Minimiser) -> Sweep:
    """The values [T + 1, regime, side] and the gains [T, regime, side, n]."""
    values = np.full((problem.steps + 1, problem.regimes, 2), problem.terminal)
    gains = np.empty((problem.steps, problem.regimes, 2, problem.controls))
    worst, polytope, warm = 0.0, None, first_gains(problem.stages[-1])
    for t in reversed(range(problem.steps)):
        stage = problem.stage(t)
        if stage.polytope is not polytope:
            polytope, warm = stage.polytope, stage.polytope.project(warm)
        values[t], warm, residual = sweep(stage, problem.discount * values[t + 1], warm, minimiser)
        gains[t], worst = warm, max(worst, residual)
    return Sweep(values, gains, worst)


def too_large(problem: Problem) -> InputError:
    """The error for an optimal cost that overflows."""
    return InputError(
        f"horizon: the optimal cost over {problem.horizon} steps is past {OVERFLOW:g}, "
        "too large to compute; shorten the horizon"
    )
