"""Finds out whether a policy samples its actions, which decides how a grid evaluates it."""

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.stacks.controllers import BatchedController
from iclq_gym.model.arrays import SIGNS, Floats

PROBED_DRAWS = 4


def is_random(controller: BatchedController, sizes: Floats) -> bool:
    """Whether a scalar state's control varies at any of these |x|, in any step or regime."""
    if controller.normal_actions is not None:
        return True
    problem = controller.problem
    shape = (problem.regimes, 2, len(sizes), PROBED_DRAWS)
    regime, side, node, _ = np.indices(shape).reshape(len(shape), -1)
    x, scale = SIGNS[side] * sizes[node], np.maximum(sizes[node], sizes[sizes > 0].min())
    gains = np.array([controller.controls(t, regime, x, scale) for t in range(problem.steps)])
    draws = gains.reshape(-1, PROBED_DRAWS, problem.controls)
    return not batches.agree(draws[:, 1:], draws[:, :-1])
