"""A problem's starting states, for those who simulate it outside an environment."""

import numpy as np

from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.problem import Problem


def start_size(problem: Problem) -> float:
    """The root mean square of the starting x, or 1 where that is 0."""
    return float(np.sqrt(problem.start_moments().sum())) or 1.0


def draw_starts(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """`count` draws of the starting regime and x."""
    regime = rng.choice(problem.regimes, size=count, p=problem.start_regimes)
    return regime, rng.choice(problem.start_x, size=count)
