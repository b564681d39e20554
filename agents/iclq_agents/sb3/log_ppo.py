"""PPO with a critic of the log cost, which knows only that rewards are costs."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer

from iclq_agents.sb3.bootstrap import pop_truncation_values
from iclq_gym.model.arrays import Floats

_LARGEST_RATIO = 30.0  # bounds the pull of one transition while the critic is far off
_LARGEST_LOG = 300.0  # its exponential, and products of two, stay finite


class LogCostRolloutBuffer(RolloutBuffer):
    """Its values are logarithms of the cost to go, and its advantages are shares of that cost."""

    def __init__(self, *args: Any, overshoot_penalty: float = 0.0, **kwargs: Any) -> None:
        self.overshoot_penalty = overshoot_penalty
        super().__init__(*args, **kwargs)

    def reset(self) -> None:
        super().reset()
        self.discounts, self.cut_costs = np.zeros((2, self.buffer_size, self.n_envs))

    def discounts_of(self, infos: list[dict[str, Any]], gamma: float) -> Floats:
        """Of each environment's next state, given the infos of a step."""
        return np.full(len(infos), gamma)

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


class LogPPO(PPO):
    """PPO for any environment whose rewards are minus costs. It takes PPO's arguments.

    Costs to go span orders of magnitude, so the critic learns their logarithm, and each advantage
    is relative to its state's cost. Rewards must not be normalised. With
    `rollout_buffer_kwargs={"overshoot_penalty": p}`, actions outside [-1, 1] lose p times their
    squared distance from it.

    Examples:
        >>> env = make_sb3_env("iclq/Box3-v0", 16)
        >>> model = LogPPO("MlpPolicy", env, gamma=1, gae_lambda=0, n_steps=8).learn(128)
        >>> measure_gap(model, env).gap > 0
        True
    """

    rollout_buffer: LogCostRolloutBuffer
    _buffer_class: ClassVar[type[LogCostRolloutBuffer]] = LogCostRolloutBuffer

    def _setup_model(self) -> None:
        self.rollout_buffer_class = self._buffer_class
        super()._setup_model()

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """The one hook that sees a step's infos before SB3 bootstraps in units of reward."""
        super()._update_info_buffer(infos, dones)
        buffer = self.rollout_buffer
        buffer.discounts[buffer.pos] = buffer.discounts_of(infos, self.gamma)
        cut, logs = pop_truncation_values(self.policy, infos, dones)
        buffer.cut_costs[buffer.pos, cut] = cost_from_log(logs)

    def _values_of(self, critic_outputs: np.ndarray) -> Floats:
        """The returns that its critic predicts, for a diagnosis."""
        return -cost_from_log(critic_outputs)


def cost_from_log(logs: np.ndarray) -> Floats:
    """The cost to go that the output of a LogPPO's critic stands for."""
    return np.exp(logs.astype(np.float64).clip(-_LARGEST_LOG, _LARGEST_LOG))
