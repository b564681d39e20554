"""The value of what a time limit cuts off, for all environments in one call of the critic."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy


class BatchedBootstrap(BaseCallback):
    """Adds the critic's value to the last reward of each cut episode, in an on-policy model.

    SB3 calls the critic once for each of them, which takes most of the time if episodes are short.
    """

    model: OnPolicyAlgorithm

    def _on_step(self) -> bool:
        cut, values = pop_truncation_values(
            self.model.policy, self.locals["infos"], self.locals["dones"]
        )
        self.locals["rewards"][cut] += self.model.gamma * values
        return True


def pop_truncation_values(
    policy: ActorCriticPolicy, infos: list[dict[str, Any]], dones: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The rows that a time limit ended, and the critic's output for their last observations.

    Their infos lose the mark, so that SB3 does not bootstrap them again.
    """
    ended = np.flatnonzero(dones).tolist()
    cut = [row for row in ended if infos[row].pop("TimeLimit.truncated", False)]
    if not cut:
        return cut, np.zeros(0, dtype=np.float32)
    last = np.array([infos[row]["terminal_observation"] for row in cut])
    with torch.no_grad():
        values = policy.predict_values(policy.obs_to_tensor(last)[0])
    return cut, values.cpu().numpy().ravel()
