"""A user's environment with all its layers, and private copies of it that are fit to be stepped."""

from functools import cached_property
from typing import Any

import gymnasium as gym

from iclq_baselines.wrapped_envs.copying import Template
from iclq_baselines.wrapped_envs.roles import Role, is_time_limit, role_of, without_recorders
from iclq_baselines.wrapped_envs.running_statistics import STATISTICS, freeze, running_statistics
from iclq_baselines.wrapped_envs.workers import fetch_members, local_vector
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.interface import default_options, gymnasium_twin, not_iclq
from iclq_gym.envs.layers import (
    has_workers,
    is_env,
    is_sb3_vector,
    layers_of,
    normalises_observations,
    single_spaces,
)
from iclq_gym.envs.simulator import Simulator
from iclq_gym.envs.single import bare_env
from iclq_gym.errors import InputError


class WrappedEnv:
    """An environment, seen as its layers. Nothing here changes the environment itself.

    Args:
        env: A Gymnasium environment or vector environment, or an SB3 VecEnv.

    Raises:
        InputError: If it is no iclq environment, or a vector of environments that differ.
    """

    def __init__(self, env: Any) -> None:
        self.env, self._outer = env, layers_of(env)
        self._members = [layers_of(member) for member in _members_of(self._outer[-1])]
        self.layers = self._outer + (self._members[0] if self._members else [])
        for base in self._bases:
            if not isinstance(vars(base).get("simulator"), Simulator):
                raise not_iclq(base)
        # In the order of a vector env's rows. The attribute itself is off limits while measuring.
        self.simulators: list[Simulator] = [vars(base)["simulator"] for base in self._bases]
        self.env_options: EnvOptions = self.simulators[0].env_options
        self._check_members_are_built_alike()
        self.observation_space, self.action_space = single_spaces(env)
        self.width = sum(len(simulator.x) for simulator in self.simulators)

    @classmethod
    def of(cls, source: Any) -> "WrappedEnv":
        """An environment, or a bare one for a task or a problem."""
        source = gymnasium_twin(source)
        return cls(source if is_env(source) else bare_env(default_options(source)))

    @property
    def layers_of_each_env(self) -> list[list[Any]]:
        """`layers`, for each environment that a vector env holds apart; otherwise just once."""
        return [self._outer + member for member in self._members] or [self._outer]

    @cached_property
    def wrappers(self) -> list[Any]:
        """The layers that may change what a policy sees or does, outermost first."""
        return wrappers_among(self.layers)

    @property
    def has_scale_free(self) -> bool:
        """Whether one of the wrappers is ScaleFree."""
        return any(role_of(layer) is Role.SCALE_FREE for layer in self.wrappers)

    @property
    def shown_options(self) -> EnvOptions:
        """The options, as ScaleFree changes them if it is there."""
        if self.has_scale_free:
            return self.env_options.observing("scale_free")
        return self.env_options

    @property
    def normalisers(self) -> list[Any]:
        """The layers that scale observations by running statistics."""
        return [layer for layer in self.layers if normalises_observations(layer)]

    @property
    def offers_masks(self) -> bool:
        """Whether a layer tells the valid actions, as sb3-contrib expects."""
        name = "action_masks"
        return any(hasattr(type(each), name) or name in vars(each) for each in self.layers)

    @cached_property
    def is_passive(self) -> bool:
        """Whether every layer is a library's own, and known to change nothing that matters."""
        return all(role_of(layer) is Role.PASSIVE for layer in self._every_layer)

    @property
    def episode_steps(self) -> int | None:
        """The steps after which the horizon or a time limit ends an episode; None if never."""
        limits = [layer._max_episode_steps for layer in self.layers if is_time_limit(layer)]
        limits += [self.env_options.problem.horizon, self.simulators[0].time_limit]
        return min(filter(None, limits), default=None)

    def copy_with_time_limits(self) -> Any:
        """A copy in this process, whose statistics are frozen: an environment to train on."""
        return self._frozen_copy().env

    def copy(self) -> Any:
        """A copy in this process, whose statistics are frozen and that has no time limit."""
        return self._private_copy().env

    @cached_property
    def template(self) -> Template:
        """Makes many such copies, each much faster than `copy`."""
        return Template(self.copy())

    def template_with_equal_statistics(self) -> Template:
        """As `template`, but each environment of a vector env has the first one's statistics."""
        private = self._private_copy()
        found = [list(running_statistics(layers)) for layers in private._members]
        for statistics in found[1:]:
            for own, first in zip(statistics, found[0], strict=False):
                vars(own).update({name: getattr(first, name) for name in STATISTICS})
        return Template(private.env)

    @property
    def _bases(self) -> list[Any]:
        return [layers[-1] for layers in self._members or [self._outer]]

    @property
    def _every_layer(self) -> list[Any]:
        return [layer for layers in (self._outer, *self._members) for layer in layers]

    @cached_property
    def _original(self) -> Template:
        substitutes = without_recorders(self._every_layer)
        if has_workers(vector := self._outer[-1]):
            substitutes[id(vector)] = local_vector(vector, [each[0] for each in self._members])
        return Template(self.env, substitutes, copies_weights=True)

    def _frozen_copy(self) -> "WrappedEnv":
        private = WrappedEnv(self._original.copy())
        for statistics in running_statistics(private._every_layer):
            freeze(statistics)
        if is_sb3_vector(private.env):
            private.env.set_options(None)  # they were meant for the user's next reset alone
        return private

    def _private_copy(self) -> "WrappedEnv":
        private = self._frozen_copy()
        private._lift_time_limits()
        return private

    def _lift_time_limits(self) -> None:
        for simulator in self.simulators:
            simulator.time_limit = None
        for layer in self._every_layer:
            if is_time_limit(layer):
                layer.__class__ = _StepCounter
        if self._members:  # the vector env would reset a member that another wrapper truncates
            self._outer[-1].envs = [_NeverTruncated(layers[0]) for layers in self._members]

    def _check_members_are_built_alike(self) -> None:
        builds = [
            (simulator.env_options, [type(each).__qualname__ for each in wrappers_among(layers)])
            for simulator, layers in zip(self.simulators, self._members, strict=False)
        ]
        for index, each in enumerate(builds):
            if each != builds[0]:
                raise members_differ(index, "in their problem, observation, action or wrappers")


def wrappers_among(layers: list[Any]) -> list[Any]:
    """The layers that may change what a policy sees or does."""
    return [layer for layer in layers if role_of(layer) not in (Role.PASSIVE, Role.NEUTRAL)]


def members_differ(index: int, how: str) -> InputError:
    """The error for a vector env that has no single gap."""
    return InputError(
        f"env: its environments 0 and {index} differ {how}, so each has a gap of its own. Measure "
        "them one at a time: pass a single environment, or a vector of one inside the same "
        "vector wrappers"
    )


class _StepCounter(gym.Wrapper[Any, Any, Any, Any]):
    """A TimeLimit that never truncates. It still counts, since other wrappers may read that."""

    def reset(self, **options: Any) -> Any:
        self._elapsed_steps = 0
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._elapsed_steps += 1
        return result


class _NeverTruncated(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        observation, reward, terminated, _, info = self.env.step(action)
        return observation, reward, terminated, False, info


def _members_of(vector: Any) -> list[Any]:
    """The environments of a vector env that holds separate ones; none for any other layer."""
    return fetch_members(vector) if has_workers(vector) else list(vars(vector).get("envs", ()))
