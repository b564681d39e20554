"""SB3's learners with a discount for each transition, taken from the ScaleFree wrapper."""

import inspect
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from iclq_agents.sb3.log_ppo import LogCostRolloutBuffer, LogPPO
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats


class _ScaleFreeRolloutBuffer(LogCostRolloutBuffer):  # stored models name it
    def discounts_of(self, infos: list[dict[str, Any]], gamma: float) -> Floats:
        return gamma * _discounts(infos)


class ScaleFreePPO(LogPPO):
    """`LogPPO` for an environment wrapped in ScaleFree. It takes the same arguments.

    Pass the task's discount as `gamma`; each transition's is then gamma (x'/x)^2.

    Examples:
        >>> env = make_sb3_env("iclq/Heavy1-v0", 16, scale_free=True)
        >>> model = ScaleFreePPO("MlpPolicy", env, gamma=1, gae_lambda=0, n_steps=8).learn(128)
        >>> measure_gap(model, env).method
        'exact'
    """

    _buffer_class = _ScaleFreeRolloutBuffer


class ScaleFreeReplayBuffer(ReplayBuffer):
    """A replay buffer that gives each sample the discount gamma (x'/x)^2, for SAC and the like.

    Args:
        *args: Those of SB3's ReplayBuffer.
        gamma: The discount; by default that of the model which owns the buffer.
        **kwargs: Those of SB3's ReplayBuffer, but for `optimize_memory_usage`.

    Raises:
        InputError: If the environment is not wrapped in ScaleFree.

    Examples:
        >>> from stable_baselines3 import SAC
        >>> env = make_sb3_env("iclq/Box3-v0", 4, scale_free=True)
        >>> model = SAC("MlpPolicy", env, gamma=1, replay_buffer_class=ScaleFreeReplayBuffer)
        >>> model.learn(64).replay_buffer.sample(8).discounts.shape
        torch.Size([8, 1])
    """

    _follows_model = False  # also for buffers that an earlier release pickled

    def __init__(self, *args: Any, gamma: float | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.optimize_memory_usage:
            raise InputError("optimize_memory_usage: not supported by ScaleFreeReplayBuffer")
        self._follows_model = gamma is None
        self.gamma = _gamma_of_calling_model(1.0) if gamma is None else gamma
        self.discounts = np.zeros((self.buffer_size, self.n_envs), dtype=np.float32)

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        """Store a transition of each environment, with its discount."""
        if self._follows_model:
            self.gamma = _gamma_of_calling_model(self.gamma)
        self.discounts[self.pos] = self.gamma * _discounts(infos)
        super().add(obs, next_obs, action, reward, done, infos)

    def _get_samples(
        self, batch_inds: np.ndarray, env: VecNormalize | None = None
    ) -> ReplayBufferSamples:
        at = (batch_inds, np.random.randint(0, self.n_envs, len(batch_inds)))
        fields = (
            self._normalize_obs(self.observations[at], env),
            self.actions[at],
            self._normalize_obs(self.next_observations[at], env),
            (self.dones[at] * (1 - self.timeouts[at]))[:, None],
            self._normalize_reward(self.rewards[at][:, None], env),
            self.discounts[at][:, None],
        )
        return ReplayBufferSamples(*map(self.to_torch, fields))  # type: ignore[arg-type]


def _gamma_of_calling_model(default: float) -> float:
    """SB3 tells a buffer nothing of its model, and lets the buffer's discounts replace gamma."""
    frame = inspect.currentframe()
    while frame is not None:
        if isinstance(caller := frame.f_locals.get("self"), OffPolicyAlgorithm):
            return caller.gamma
        frame = frame.f_back
    return default


def _discounts(infos: list[dict[str, Any]]) -> Floats:
    if "discount" not in infos[0]:
        raise InputError("env: a scale-free learner needs an environment wrapped in ScaleFree")
    return np.array([info["discount"] for info in infos])
