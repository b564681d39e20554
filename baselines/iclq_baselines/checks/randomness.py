"""Whether a policy samples its actions, which rules out an exact gap and calls for more draws.

One that draws from a global generator is random, however seldom that shows. One with a generator
of its own is found only if its answers vary.
"""

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.global_randomness import generators_position
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.model.arrays import SIGNS, Floats, Ints

PROBED_DRAWS = 4
_CELLS_AT_ONCE = 1024  # of a table of gains
_REPEATS = 4 * _CELLS_AT_ONCE  # rows in which those are asked again


def read_table(controller: BatchedController) -> Floats | None:
    """A scale-free policy's gains [t, regime, side, n], if that table is all there is to it."""
    env_options, problem = controller.env_options, controller.problem
    if not (env_options.is_scale_free and problem.system.is_tabular):
        return None
    if controller.is_recurrent or controller.is_known_to_sample:
        return None
    shape, position = (problem.steps, problem.regimes, 2), generators_position()
    t, regime, side = np.indices(shape).reshape(3, -1)

    def ask(rows: Ints) -> Floats:
        controller.forget()
        return controller.env_actions(controller.ask(t[rows], regime[rows], SIGNS[side[rows]]))

    rng, actions = np.random.default_rng(0), np.empty((len(t), problem.controls))
    for rows in np.array_split(np.arange(len(t)), -(-len(t) // _CELLS_AT_ONCE)):
        actions[rows], again = ask(rows), rng.permutation(np.resize(rows, _REPEATS))
        if controller.is_recurrent or generators_position() != position:
            return None
        if not batches.agree(ask(again), actions[again]):
            return None
    ones = np.ones(2 * problem.regimes)
    by_step = enumerate(actions.reshape(problem.steps, len(ones), -1))
    gains = [env_options.action_map.to_controls(step, ones, rows)[0] for step, rows in by_step]
    return np.reshape(gains, (*shape, -1))


def is_random(controller: BatchedController, sizes: Floats) -> bool:
    """Whether it samples in any step or regime, at the sizes [node] of a scalar state."""
    if controller.is_known_to_sample:
        return True
    problem, position = controller.problem, generators_position()
    shape = (problem.regimes, 2, len(sizes), PROBED_DRAWS)
    regime, side, node, _ = np.indices(shape).reshape(len(shape), -1)
    x = SIGNS[side] * sizes[node]
    scale = np.maximum(sizes[node], sizes[sizes > 0].min())  # a gain at x = 0 would divide by 0
    gains = np.array([controller.controls(t, regime, x, scale) for t in range(problem.steps)])
    has_drawn = generators_position() != position
    return has_drawn or varies(gains.reshape(-1, PROBED_DRAWS, problem.controls))


def varies(gains: Floats) -> bool:
    """Whether gains [..., draw, n] differ between draws by more than rounding."""
    return not batches.agree(gains[..., 1:, :], gains[..., :-1, :])
