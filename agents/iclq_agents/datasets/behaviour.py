"""The policy that a dataset is recorded with."""

import math
from typing import Any

import numpy as np

from iclq_baselines.checks.training import LearnedElsewhere
from iclq_baselines.gap.policy_in_env import measuring
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError


class Behaviour:
    """A policy on the bare environment's observations, with normal noise on its actions.

    Args:
        policy: Anything that measure_gap takes.
        env: The bare environment.
        noise: The deviation of the noise.
        seed: Seeds the noise.
    """

    def __init__(self, policy: Any, env: IclqEnv, noise: float, seed: int) -> None:
        self._is_bounded = env.env_options.action_map.is_relative
        if not 0 <= noise < math.inf or (noise and not self._is_bounded):
            raise InputError('noise: expected a finite number from 0, and the "gain" action')
        if env.env_options.hides_needed_size:
            raise InputError('action: "control" needs |x|, which "scale_free" does not show')
        try:
            with measuring(policy, env, seed) as scored:
                self._caller = scored.caller
        except LearnedElsewhere as error:
            raise InputError(
                f"policy: the model learned {error.args[0]}, and a dataset is recorded without "
                "wrappers. Pass a function that does their work, such as lambda seen: "
                "model.predict(env.normalize_obs(seen), deterministic=True)[0]"
            ) from None
        self._noise, self._rng = noise, np.random.default_rng([seed, 1])

    def predict(self, observation: Any, state: Any = None) -> tuple[Any, Any]:
        """The actions for a batch of observations, and the policy's memory."""
        actions, state = self._caller.act(observation, state)
        if self._is_bounded:
            actions = (actions + self._noise * self._rng.standard_normal(actions.shape)).clip(-1, 1)
        return actions.astype(np.float32), state
