"""Wrappers applied to batches of states without stepping: what the fast methods work with.

That is right only for wrappers that are functions of what they are given. Their classes propose
it, a short stepped run must agree, and they are watched for a memory as long as they are used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.wrapped_envs.copying import snapshot
from iclq_baselines.wrapped_envs.roles import Role, role_of
from iclq_baselines.wrapped_envs.users_files import in_a_copy
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.layers import is_sb3_vector, layers_down_to_first_env, single_spaces
from iclq_gym.envs.scale_free import hide_size
from iclq_gym.model.arrays import Floats, Ints

Transform = Callable[[Batch], Batch]


class NeedsStepping(Exception):
    """The wrappers have to be stepped. The message says why, as a clause."""


@dataclass(frozen=True)
class BatchedWrappers:
    """The maps from a state to what the policy sees, and from its action to the environment's."""

    env_options: EnvOptions
    observation_steps: tuple[Transform, ...] = ()  # from the environment to the policy
    action_steps: tuple[Transform, ...] = ()  # from the policy to the environment

    @classmethod
    def propose(cls, wrapped: WrappedEnv) -> "BatchedWrappers":
        """What the classes of the layers suggest. It is not checked here.

        Raises:
            NeedsStepping: If a layer may do more than transform observations or actions.
        """
        for layer in wrapped.wrappers:
            if role_of(layer) is Role.UNKNOWN:
                raise NeedsStepping(f"{type(layer).__name__} has a step() or reset() of its own")
        wrappers = cls(wrapped.env_options)
        if not wrapped.wrappers:
            return wrappers
        layers = layers_down_to_first_env(wrapped.copy())
        _hide_what_stepping_changes(layers)
        for layer in reversed(layers):
            wrappers = wrappers._through(layer)
        return wrappers

    @property
    def is_identity(self) -> bool:
        """Whether the policy meets the environment's own observations and actions."""
        return not (self.observation_steps or self.action_steps)

    def observe(self, t: Ints, regime: Ints, x: Floats) -> Batch:
        """What the policy sees in these states."""
        observations = self.env_options.observation_map.encode(t, regime, x)
        for step in self.observation_steps:
            observations = step(observations)
        return observations

    def act(self, actions: Batch) -> Batch:
        """What the environment gets of the policy's actions."""
        for step in self.action_steps:
            actions = step(actions)
        return actions

    def check_no_memory(self) -> None:
        """Raise NeedsStepping if a wrapper has changed since this was made."""
        for step in (*self.observation_steps, *self.action_steps):
            if isinstance(step, _RowByRow) and step.has_changed():
                raise NeedsStepping(f"{step.name} has memory")

    def _through(self, layer: Any) -> "BatchedWrappers":
        role = role_of(layer)
        if role is Role.ACTION:
            return replace(self, action_steps=(_RowByRow(layer, "action"), *self.action_steps))
        if role is Role.SCALE_FREE and not self.observation_steps:
            return replace(self, env_options=self.env_options.observing("scale_free"))
        steps: Sequence[Transform] = ()
        if role is Role.SCALE_FREE:
            steps = [partial(hide_size, states=self.env_options.problem.states)]
        elif role is Role.NORMALISER:
            steps = [_normalising(layer)]
        elif role is Role.OBSERVATION:
            steps = [_RowByRow(layer, "observation")]
        return replace(self, observation_steps=(*self.observation_steps, *steps))


class _RowByRow:
    """A wrapper's method for one observation or action, applied to each row of a batch."""

    def __init__(self, wrapper: Any, method: str) -> None:
        self.name, self._wrapper = type(wrapper).__name__, wrapper
        self._function, self._before = getattr(wrapper, method), snapshot(wrapper)

    @in_a_copy()
    def __call__(self, batch: Batch) -> Batch:
        batch = batches.map_leaves(np.array, batch)  # the wrapper may work in place
        rows = batch
        if not isinstance(batch, np.ndarray):
            rows = [batches.take(batch, row) for row in range(batches.count_rows(batch))]
        try:
            return batches.stack([batches.map_leaves(np.array, self._function(r)) for r in rows])
        except NeedsStepping as error:
            raise NeedsStepping(f"{self.name} {error}") from None
        except Exception as error:  # if the fault is real, stepping raises it again
            raise NeedsStepping(f"{self.name} fails outside an episode ({error!r})") from error

    def has_changed(self) -> bool:
        return snapshot(self._wrapper) != self._before


class NoSimulator:
    """A batch has many states, so a wrapper that asks its environment for one must be stepped."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise NeedsStepping("reads the environment's state")


def _hide_what_stepping_changes(layers: list[Any]) -> None:
    """The state, a time limit's count and the like stand still here, so reading them must fail."""
    layers[-1].simulator = NoSimulator()
    for layer in layers:
        if isinstance(layer, gym.Wrapper) and role_of(layer) in (Role.PASSIVE, Role.NEUTRAL):
            blank: Any = gym.Wrapper(layer.env)
            blank.observation_space, blank.action_space = single_spaces(layer)
            layer.__class__, layer.__dict__ = gym.Wrapper, vars(blank)


def _normalising(normaliser: Any) -> Transform:
    if is_sb3_vector(normaliser):
        return normaliser.normalize_obs
    mean, variance = normaliser.obs_rms.mean, normaliser.obs_rms.var
    deviation = np.sqrt(variance + normaliser.epsilon)
    return lambda batch: ((batch - mean) / deviation).astype(np.float32)
