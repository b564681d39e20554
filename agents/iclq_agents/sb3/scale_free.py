"""SB3's learners with a discount for each transition, taken from the ScaleFree wrapper."""

import inspect
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from iclq_agents.sb3.bootstrap import pop_truncation_values
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats

_LARGEST_RATIO = 30.0  # bounds the pull of one transition while the critic is far off
_LARGEST_LOG = 300.0  # its exponential, and products of two, stay finite


class ScaleFreePPO(PPO):
    """PPO for an environment wrapped in ScaleFree. It takes PPO's arguments.

    Pass the task's discount as `gamma`; each transition's is then gamma (x'/x)^2. Costs to go span
    orders of magnitude over a horizon, so the critic learns their logarithm, and each advantage is
    relative to its state's cost. Rewards need no normalisation. With
    `rollout_buffer_kwargs={"overshoot_penalty": p}`, actions outside the box lose p times their
    squared distance from it.

    Examples:
        >>> env = make_sb3_env("iclq/Heavy1-v0", 16, scale_free=True)
        >>> model = ScaleFreePPO("MlpPolicy", env, gamma=1, gae_lambda=0, n_steps=8).learn(128)
        >>> measure_gap(model, env).method
        'exact'
    """

    rollout_buffer: "_ScaleFreeRolloutBuffer"

    def _setup_model(self) -> None:
        self.rollout_buffer_class = _ScaleFreeRolloutBuffer
        super()._setup_model()

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """The one hook that sees a step's infos before SB3 bootstraps with a fixed discount."""
        super()._update_info_buffer(infos, dones)
        buffer = self.rollout_buffer
        buffer.discounts[buffer.pos] = self.gamma * _discounts(infos)
        cut, logs = pop_truncation_values(self.policy, infos, dones)
        buffer.cut_costs[buffer.pos, cut] = cost_from_log(logs)

    def _values_of(self, critic_outputs: np.ndarray) -> Floats:
        """The returns that its critic predicts, for a diagnosis."""
        return -cost_from_log(critic_outputs)


class _ScaleFreeRolloutBuffer(RolloutBuffer):
    def __init__(self, *args: Any, overshoot_penalty: float = 0.0, **kwargs: Any) -> None:
        self.overshoot_penalty = overshoot_penalty
        super().__init__(*args, **kwargs)

    def reset(self) -> None:
        super().reset()
        self.discounts, self.cut_costs = np.zeros((2, self.buffer_size, self.n_envs))

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        predicted, targets = cost_from_log(self.values), np.empty(self.values.shape)
        ended = np.vstack([self.episode_starts[1:], dones]) > 0
        later = cost_from_log(last_values.cpu().numpy().ravel())
        for step in reversed(range(self.buffer_size)):
            later = np.where(ended[step], self.cut_costs[step], later)
            targets[step] = self.discounts[step] * later - self.rewards[step]
            later = predicted[step] + self.gae_lambda * (targets[step] - predicted[step])
        errors = np.minimum(targets / predicted, _LARGEST_RATIO).astype(np.float32) - 1
        # A squared loss toward this target is at rest where the prediction is the mean cost.
        self.returns = self.values + errors
        # Outside the action box the cost is flat, and a mean that strays there would be stuck.
        overshoot = np.square(self.actions - self.actions.clip(-1, 1)).sum(axis=-1)
        self.advantages = -errors - self.overshoot_penalty * overshoot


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


def cost_from_log(logs: np.ndarray) -> Floats:
    """The cost to go that the output of a ScaleFreePPO's critic stands for."""
    return np.exp(logs.astype(np.float64).clip(-_LARGEST_LOG, _LARGEST_LOG))


def _discounts(infos: list[dict[str, Any]]) -> Floats:
    if "discount" not in infos[0]:
        raise InputError("env: a scale-free learner needs an environment wrapped in ScaleFree")
    return np.array([info["discount"] for info in infos])
