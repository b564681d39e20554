"""Reads a scale-free policy of a scalar state as a table of gains, whose gap is then exact."""

import numpy as np

from iclq_baselines.checks.rows import PROBE_ROWS
from iclq_baselines.policies import batches
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.model.arrays import SIGNS, Floats, Ints

_REPEATS = 4 * PROBE_ROWS  # asked again, to see whether the policy is random


def read_table(controller: BatchedController) -> Floats | None:
    """The policy's gains [t, regime, side, n], if that table is all there is to it."""
    env_options, problem = controller.env_options, controller.problem
    if not (env_options.is_scale_free and problem.system.is_tabular):
        return None
    if controller.is_recurrent or controller.is_known_to_sample:
        return None
    shape = (problem.steps, problem.regimes, 2)
    t, regime, side = np.indices(shape).reshape(3, -1)

    def ask(rows: Ints) -> Floats:
        controller.forget()
        return controller.env_actions(controller.ask(t[rows], regime[rows], SIGNS[side[rows]]))

    rng, actions = np.random.default_rng(0), np.empty((len(t), problem.controls))
    for rows in np.array_split(np.arange(len(t)), -(-len(t) // PROBE_ROWS)):
        actions[rows], again = ask(rows), rng.permutation(np.resize(rows, _REPEATS))
        if controller.is_recurrent or not batches.agree(ask(again), actions[again]):
            return None
    ones = np.ones(2 * problem.regimes)
    by_step = enumerate(actions.reshape(problem.steps, len(ones), -1))
    gains = [env_options.action_map.to_controls(step, ones, rows)[0] for step, rows in by_step]
    return np.reshape(gains, (*shape, -1))
