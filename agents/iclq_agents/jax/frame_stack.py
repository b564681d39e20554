"""A JAX environment that shows its last few observations, laid out as `OnFrames` has them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from iclq_gym.jax.env import JaxEnv
from iclq_gym.jax.spaces import Box
from iclq_gym.jax.state import EnvState


class StackState(NamedTuple):
    inner: EnvState
    frames: jax.Array


@dataclass(frozen=True)
class FrameStack:
    """It offers what the compiled loops use of a JaxEnv."""

    env: JaxEnv
    frames: int

    @property
    def num_actions(self) -> int:
        return self.env.num_actions

    def observation_space(self) -> Box:
        one = self.env.observation_space()
        low, high = (jnp.tile(ends, self.frames) for ends in (one.low, one.high))
        return Box(low, high, low.shape, one.dtype)

    def reset(self, key: jax.Array) -> tuple[jax.Array, StackState]:
        observation, state = self.env.reset(key)
        frames = self._first(observation)
        return frames, StackState(state, frames)

    def step(self, key: jax.Array, state: StackState, action: Any) -> tuple[Any, ...]:
        observation, inner, reward, done, info = self.env.step(key, state.inner, action)
        reached = jnp.concatenate([state.frames[len(observation) :], info["final_obs"]])
        frames = jnp.where(done, self._first(observation), reached)
        return frames, StackState(inner, frames), reward, done, info | {"final_obs": reached}

    def _first(self, observation: jax.Array) -> jax.Array:
        return jnp.pad(observation, ((self.frames - 1) * len(observation), 0))
