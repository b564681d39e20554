"""The two agents of ablation.toml that no setting gives: scale-free-ppo with other advantages."""

import numpy as np
import torch

from iclq_agents import Training
from iclq_agents.sb3.learner import Sb3Learner
from iclq_agents.sb3.log_ppo import cost_from_log
from iclq_agents.sb3.scale_free import ScaleFreePPO, _ScaleFreeRolloutBuffer


class PlainCriticBuffer(_ScaleFreeRolloutBuffer):
    """PPO's own GAE, with each transition's discount. It cannot value an episode that was cut."""

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        goes_on = np.vstack([self.episode_starts[1:], dones]) == 0
        later = last_values.cpu().numpy().ravel()
        for step in reversed(range(self.buffer_size)):
            self.returns[step] = self.rewards[step] + self.discounts[step] * goes_on[step] * later
            later = self.values[step] + self.gae_lambda * (self.returns[step] - self.values[step])
        self.advantages = self.returns - self.values


class AbsoluteAdvantagesBuffer(_ScaleFreeRolloutBuffer):
    """A critic of the log cost, with advantages in units of cost."""

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        self.advantages *= cost_from_log(self.values).astype(np.float32)


class PlainCriticPPO(ScaleFreePPO):
    _buffer_class = PlainCriticBuffer


class AbsoluteAdvantagesPPO(ScaleFreePPO):
    _buffer_class = AbsoluteAdvantagesBuffer


def plain_critic(training: Training) -> object:
    return _trained(PlainCriticPPO, training)


def absolute_advantages(training: Training) -> object:
    return _trained(AbsoluteAdvantagesPPO, training)


def _trained(algorithm: type[ScaleFreePPO], training: Training) -> object:
    learner = Sb3Learner(training, f"{__name__}:{algorithm.__name__}", scale_free=True)
    learner.learn()
    return learner.policy
