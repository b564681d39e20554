"""A JAX environment as a subclass of gymnax's, for its wrappers. It needs gymnax."""

from typing import Any, Protocol

import gymnasium as gym
import jax
from gymnax.environments import environment, spaces
from jax.typing import ArrayLike

from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.jax.spaces import Box
from iclq_gym.jax.state import EnvParams, EnvState, StepResult, endings_of

_TELLS_ENDINGS_APART = hasattr(environment.Environment, "is_truncated")  # since gymnax 1.0


class PlainEnv(Protocol):
    """What is needed here of a `JaxEnv`."""

    @property
    def env_options(self) -> EnvOptions: ...

    @property
    def default_params(self) -> EnvParams: ...

    @property
    def name(self) -> str: ...

    def reset(self, key: jax.Array) -> tuple[jax.Array, EnvState]: ...

    def step_env(
        self, key: jax.Array, state: EnvState, action: ArrayLike, params: EnvParams
    ) -> StepResult: ...

    def get_obs(self, state: EnvState) -> jax.Array: ...

    def observation_space(self) -> Box: ...

    def action_space(self) -> Box: ...

    def to_gymnasium(self) -> gym.Env[Any, Any]: ...


class GymnaxEnv(environment.Environment):
    """gymnax's own `step` starts the next episode, and returns what its version does."""

    _supports_transition_gradients = True  # so gymnax allows `with_transition_gradients()`

    def __init__(self, env: PlainEnv) -> None:
        self._env, self._problem = env, env.env_options.problem

    @property
    def default_params(self) -> EnvParams:
        return self._env.default_params

    @property
    def name(self) -> str:
        return self._env.name

    @property
    def num_actions(self) -> int:
        return self._problem.controls

    def observation_space(self, params: EnvParams | None = None) -> spaces.Box:
        return _gymnax_box(self._env.observation_space())

    def action_space(self, params: EnvParams | None = None) -> spaces.Box:
        return _gymnax_box(self._env.action_space())

    def reset_env(self, key: jax.Array, params: EnvParams) -> tuple[jax.Array, EnvState]:
        return self._env.reset(key)

    def step_env(
        self, key: jax.Array, state: EnvState, action: ArrayLike, params: EnvParams
    ) -> StepResult:
        observation, state, reward, _, info = self._env.step_env(key, state, action, params)
        # gymnax leaves this to each environment. Its version 0.0.9 has no such switch.
        if not getattr(self, "transition_gradients_enabled", False):
            observation, state = jax.lax.stop_gradient((observation, state))
        is_terminal = self.is_terminal(state, params)
        return observation, state, reward, is_terminal, info | {"final_obs": observation}

    def get_obs(
        self, state: EnvState, params: EnvParams | None = None, key: jax.Array | None = None
    ) -> jax.Array:
        return self._env.get_obs(state)

    def is_terminated(self, state: EnvState, params: EnvParams) -> jax.Array:
        return endings_of(state, self._problem.horizon, params)["terminated"]

    def is_truncated(self, state: EnvState, params: EnvParams) -> jax.Array:
        return endings_of(state, self._problem.horizon, params)["truncated"]

    def is_terminal(self, state: EnvState, params: EnvParams) -> jax.Array:
        """The flag of `step_env`. Before gymnax 1.0 it is the only one, so it counts truncation."""
        if _TELLS_ENDINGS_APART:
            return self.is_terminated(state, params)
        return self.is_terminated(state, params) | self.is_truncated(state, params)

    def to_gymnasium(self) -> gym.Env[Any, Any]:
        """The Gymnasium environment on which gaps are measured."""
        return self._env.to_gymnasium()


def _gymnax_box(box: Box) -> spaces.Box:
    return spaces.Box(box.low, box.high, box.shape, box.dtype)
