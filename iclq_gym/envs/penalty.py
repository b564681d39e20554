"""A charge for infeasible actions, which only training sees: a gap counts no reward."""

from typing import Any

import gymnasium as gym
import numpy as np

from iclq_gym.limits import LARGEST_COST


class InfeasibilityPenalty(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """The reward loses `weight` times info["infeasibility"] squared, which scales as costs do."""

    def __init__(self, env: gym.Env[Any, Any], weight: float) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, weight=weight)
        gym.Wrapper.__init__(self, env)
        self.weight = weight

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward = float(_penalised(reward, self.weight, info["infeasibility"]))
        return observation, reward, terminated, truncated, info


class VectorInfeasibilityPenalty(gym.vector.VectorWrapper):
    """The same for the native vector environment."""

    def __init__(self, env: gym.vector.VectorEnv, weight: float) -> None:
        super().__init__(env)
        self.weight = weight

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        distance = info.get("final_info", info)["infeasibility"]  # that has every row's step
        return observations, _penalised(rewards, self.weight, distance), terminated, truncated, info


def _penalised(reward: Any, weight: float, distance: Any) -> Any:
    return np.maximum(reward - weight * np.square(distance), -LARGEST_COST)
