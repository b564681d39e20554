"""Checks that wrappers end an episode where the problem does, and chain no further one to it.

An estimate stops at the horizon, so of a trial of several episodes it would see only the first.
"""

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.wrapped_envs.env_copies import EnvCopies
from iclq_baselines.wrapped_envs.episodes import Script, ScriptedEpisodes
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.simulator import Simulator
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Bools
from iclq_gym.problem import Problem

_LONGEST_EPISODE = 4096  # that is played to its end


class _NotingRestarts(ScriptedEpisodes):
    """A second start is noted and not refused, since a vector env makes one at a time limit."""

    def __init__(self, problem: Problem, script: Script) -> None:
        super().__init__(problem, script)
        self.has_restarted = np.zeros(len(self.t), dtype=np.bool_)

    def start(self, simulator: Simulator, chosen: Bools) -> None:
        rows = self._rows_of(simulator)
        self.has_restarted[rows] |= chosen & self._is_started[rows]
        super().start(simulator, chosen & ~self._is_started[rows])


def check_episode_ends(wrapped: WrappedEnv, actions: Batch) -> None:
    """Play one episode with these actions, in a copy that keeps its time limits.

    Raises:
        InputError: If the wrappers go on after its end.
    """
    if (steps := wrapped.episode_steps) is None or steps > _LONGEST_EPISODE:
        return
    problem, rng = wrapped.env_options.problem, np.random.default_rng(0)
    episodes = _NotingRestarts(problem, Script.draw(problem, wrapped.width, rng, steps=2))
    copies = EnvCopies(wrapped.copy_with_time_limits, wrapped.width, episodes, rng)
    while not copies.has_reported_end.any() and episodes.t.max() <= steps:
        rows = rng.integers(batches.count_rows(actions), size=wrapped.width)
        copies.step(batches.take(actions, rows))
        is_over = episodes.has_restarted | episodes.is_finished
        if (is_over & ~copies.has_reported_end).any():
            raise InputError(
                "env: a wrapper goes on after an episode has ended, as one does that chains "
                "episodes into a trial, and a gap is that of one episode. Let it end each "
                "episode. It may keep its memory across reset(): the gap is then that of its next "
                "episode, so step it to the episode that you want before you measure"
            )
