"""The native vector environment as an SB3 VecEnv."""

import pickle
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from iclq_gym.envs.member import Member, set_member_attributes, split_info
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Bools


class IclqVecEnv(VecEnv):
    """Resets in the step that ends an episode, and reports its end as SB3 expects."""

    def __init__(self, env: VectorEnv, reward_discount: float = 1.0, brief: bool = False) -> None:
        """`reward_discount` is for learners that only sum an episode's rewards.

        With `brief`, infos hold only what learning needs, which is faster.
        """
        self.env, self._reward_discount, self._brief = env, reward_discount, brief
        self._weights = np.ones(env.num_envs)
        self._has_reset = False
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> VecEnvObs:
        seed = self._seeds[0]
        for options, chosen in self._groups_of_equal_options():
            mask = {} if chosen.all() else {"reset_mask": chosen}
            if mask and not self._has_reset:  # the first reset starts every environment
                self.env.reset(seed=seed)
            observations, info = self.env.reset(seed=seed, options=options | mask)
            self._keep_reset_infos(info, chosen)
            seed, self._has_reset = None, True
        self._weights = np.ones(self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        is_cut = truncated & ~terminated
        if self._brief:
            infos = [
                {"discount": each} for each in info.get("discount", np.ones(self.num_envs)).tolist()
            ]
        else:
            infos = split_info(info | {"TimeLimit.truncated": is_cut})
        dones = terminated | truncated
        rewards = (rewards * self._weights).astype(np.float32)
        self._weights = np.where(dones, 1.0, self._weights * self._reward_discount)
        if dones.any():
            for row in np.flatnonzero(dones).tolist():
                infos[row]["terminal_observation"] = observations[row]
                infos[row]["TimeLimit.truncated"] = bool(is_cut[row])
            observations, info = self.env.reset(options={"reset_mask": dones})
            if not self._brief:
                self._keep_reset_infos(info, dones)
        return observations, rewards, dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[np.ndarray | None]:
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        members = (Member(self.env, index) for index in self._get_indices(indices))
        return [member.get_wrapper_attr(attr_name) for member in members]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        chosen = (range(self.num_envs)[index] for index in self._get_indices(indices))
        set_member_attributes(self.env, attr_name, dict.fromkeys(chosen, value))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _groups_of_equal_options(self) -> list[tuple[dict[str, Any], Bools]]:
        """Each distinct entry of `set_options`, with the environments that were given it."""
        if len(self._options) != self.num_envs:
            raise InputError(
                f"options: expected one dict, or one for each of {self.num_envs} environments"
            )
        groups: dict[bytes, tuple[dict[str, Any], Bools]] = {}
        for index, options in enumerate(self._options):
            start = {name: (options or {}).get(name) for name in ("x", "regime")}
            nobody = np.zeros(self.num_envs, dtype=np.bool_)
            groups.setdefault(pickle.dumps(start), (start, nobody))[1][index] = True
        return list(groups.values())

    def _keep_reset_infos(self, info: dict[str, Any], chosen: Bools) -> None:
        infos = split_info({key: values[chosen] for key, values in info.items()})
        for index, each in zip(np.flatnonzero(chosen).tolist(), infos, strict=True):
            self.reset_infos[index] = each
