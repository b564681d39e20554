"""A JAX environment as a subclass of gymnax's, for its wrappers. It needs gymnax."""

from typing import Any

import gymnasium as gym
import jax
from gymnax.environments import environment, spaces

from iclq_gym.jax.env import EnvParams, EnvState, JaxEnv, endings_of
from iclq_gym.jax.spaces import Box

_TELLS_ENDINGS_APART = hasattr(environment.Environment, "is_truncated")  # since gymnax 1.0


class GymnaxEnv(environment.Environment):
    """gymnax's own `step` starts the next episode, and returns what its version does."""

    def __init__(self, env: JaxEnv) -> None:
        self._env, self._horizon = env, env.env_options.problem.horizon

    @property
    def default_params(self) -> EnvParams:
        return self._env.default_params

    @property
    def name(self) -> str:
        return self._env.name

    @property
    def num_actions(self) -> int:
        return self._env.num_actions

    def observation_space(self, params: EnvParams | None = None) -> Any:
        return _gymnax_box(self._env.observation_space())

    def action_space(self, params: EnvParams | None = None) -> Any:
        return _gymnax_box(self._env.action_space())

    def reset_env(self, key: jax.Array, params: EnvParams) -> tuple[jax.Array, EnvState]:
        return self._env.reset(key)

    def step_env(self, key: jax.Array, state: EnvState, action: Any, params: EnvParams) -> Any:
        observation, state, reward, done, info = self._env.step_env(key, state, action, params)
        return (
            observation,
            state,
            reward,
            info["terminated"] if _TELLS_ENDINGS_APART else done,
            info,
        )

    def get_obs(self, state: EnvState, params: Any = None, key: Any = None) -> jax.Array:
        return self._env.get_obs(state)

    def is_terminated(self, state: EnvState, params: EnvParams) -> jax.Array:
        return endings_of(state, self._horizon, params)["terminated"]

    def is_truncated(self, state: EnvState, params: EnvParams) -> jax.Array:
        return endings_of(state, self._horizon, params)["truncated"]

    def to_gymnasium(self) -> gym.Env[Any, Any]:
        """The Gymnasium environment on which gaps are measured."""
        return self._env.to_gymnasium()


def _gymnax_box(box: Box) -> Any:
    return spaces.Box(box.low, box.high, box.shape, box.dtype)
