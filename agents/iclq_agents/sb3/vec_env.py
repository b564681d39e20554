"""The native vector environment as an SB3 VecEnv."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from iclq_gym.envs.scale_free import VectorScaleFree
from iclq_gym.envs.vector import IclqVectorEnv
from iclq_gym.problem import ProblemSource


def make_sb3_env(
    task: ProblemSource, num_envs: int = 256, scale_free: bool = False, **options: Any
) -> VecEnv:
    """A fast VecEnv for a task; `options` are the environment's. SB3's `seed=` seeds it.

    With `scale_free` it is wrapped for ScaleFreePPO and ScaleFreeReplayBuffer.
    """
    if scale_free:
        options["observation"] = "state"
    env = IclqVectorEnv(num_envs, task, autoreset_mode=AutoresetMode.DISABLED, **options)
    return IclqVecEnv(VectorScaleFree(env) if scale_free else env)


class IclqVecEnv(VecEnv):
    """Resets in the step that ends an episode, and reports its end as SB3 expects."""

    def __init__(self, env: VectorEnv, reward_discount: float = 1.0, brief: bool = False) -> None:
        """`reward_discount` is for learners that only sum an episode's rewards.

        With `brief`, infos hold only what learning needs, which is faster.
        """
        self.env, self._reward_discount, self._brief = env, reward_discount, brief
        self._weights, self.steps_taken = np.ones(env.num_envs), 0
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        observations, info = self.env.reset(seed=self._seeds[0], options=self._options[0] or None)
        self.reset_infos, self._weights = _by_env(info), np.ones(self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        if self._brief:
            infos = [
                {"discount": each} for each in info.get("discount", np.ones(self.num_envs)).tolist()
            ]
        else:
            infos = _by_env(info | {"TimeLimit.truncated": truncated})
        dones = terminated | truncated
        self.steps_taken += self.num_envs
        rewards = (rewards * self._weights).astype(np.float32)
        self._weights = np.where(dones, 1.0, self._weights * self._reward_discount)
        if dones.any():
            for row in np.flatnonzero(dones).tolist():
                infos[row]["terminal_observation"] = observations[row]
                infos[row]["TimeLimit.truncated"] = bool(truncated[row])
            observations, _ = self.env.reset(options={"reset_mask": dones})
        return observations, rewards, dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return self.env.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(list(self._get_indices(indices))) < self.num_envs:
            raise ValueError("these environments share their attributes; set them for all at once")
        setattr(self.env.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        method = getattr(self.env.unwrapped, method_name)
        if method_name == "polytope":
            return [method(index) for index in self._get_indices(indices)]
        return [method(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_env(info: dict[str, Any]) -> list[dict[str, Any]]:
    columns = {k: v.tolist() if v.ndim == 1 else v for k, v in info.items() if k[0] != "_"}
    return [dict(zip(columns, row, strict=False)) for row in zip(*columns.values(), strict=True)]
