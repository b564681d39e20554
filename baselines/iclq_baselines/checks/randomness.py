"""Finds out whether a policy samples its actions, which decides how many draws are needed."""

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.model.arrays import SIGNS, Floats

PROBED_DRAWS = 4


def is_random(controller: BatchedController, sizes: Floats) -> bool:
    """Whether its control varies in any step or regime, at the sizes [node] of a scalar state."""
    if controller.is_known_to_sample:
        return True
    problem = controller.problem
    shape = (problem.regimes, 2, len(sizes), PROBED_DRAWS)
    regime, side, node, _ = np.indices(shape).reshape(len(shape), -1)
    x = SIGNS[side] * sizes[node]
    scale = np.maximum(sizes[node], sizes[sizes > 0].min())  # a gain at x = 0 would divide by 0
    gains = np.array([controller.controls(t, regime, x, scale) for t in range(problem.steps)])
    return varies(gains.reshape(-1, PROBED_DRAWS, problem.controls))


def varies(gains: Floats) -> bool:
    """Whether gains [..., draw, n] differ between draws by more than rounding."""
    return not batches.agree(gains[..., 1:, :], gains[..., :-1, :])
