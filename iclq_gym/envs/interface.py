"""What an environment shows a policy and takes from it, as its outermost layer declares."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym

from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.layers import (
    call_workers,
    has_workers,
    is_env,
    layers_down_to_first_env,
    layers_of,
    normalises_observations,
    single_spaces,
)
from iclq_gym.envs.simulator import Simulator
from iclq_gym.errors import InputError
from iclq_gym.problem import Problem, load_problem

# By name, so that nothing here needs JAX.
_JAX_ENVS = ("iclq_gym.jax.env.JaxEnv", "iclq_gym.jax.gymnax_env.GymnaxEnv")


class Interface(NamedTuple):
    """The spaces that a policy meets, and the options beneath them."""

    env_options: EnvOptions
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]  # where a wrapper only lifts the bounds, the box that it clips to
    is_normalised: bool = False
    simulator: Simulator | None = None  # if the environment has exactly one, in this process

    @classmethod
    def of_options(cls, env_options: EnvOptions) -> "Interface":
        """The interface of an environment without wrappers."""
        return cls(env_options, env_options.observation_map.space(), env_options.action_map.space())


def interface_of(source: Any) -> Interface:
    """The interface of an environment of any kind, or of a problem with the default options.

    Raises:
        InputError: If the source is neither a problem nor an iclq environment.
    """
    source = gymnasium_twin(source)
    if not is_env(source):
        return Interface.of_options(default_options(source))
    layers = layers_down_to_first_env(source)
    simulator = vars(layers_of(source)[-1]).get("simulator")
    found = [vars(layer).get("env_options") for layer in layers]
    is_normalised = any(map(normalises_observations, layers))
    if has_workers(layers[-1]):
        found += call_workers(layers[-1], "get_wrapper_attr", "env_options")
        is_normalised |= any(call_workers(layers[-1], "has_wrapper_attr", "obs_rms"))
    env_options = next((each for each in found if isinstance(each, EnvOptions)), None)
    if env_options is None:
        raise not_iclq(layers[-1])
    action_spaces = [*(single_spaces(layer)[1] for layer in layers), env_options.action_map.space()]
    bounded = (
        space
        for space in action_spaces
        if space.shape == action_spaces[0].shape and not _is_unbounded(space)
    )
    action_space = next(bounded, action_spaces[0])
    return Interface(env_options, single_spaces(source)[0], action_space, is_normalised, simulator)


def gymnasium_twin(source: Any) -> Any:
    """For a JAX environment, or the pair that its `make` returns, the Gymnasium one it follows.

    Anything else is returned as it is.

    Raises:
        InputError: If something wraps a JAX environment, or derives from one.
    """
    env = source[0] if isinstance(source, tuple) and len(source) == 2 else source
    if f"{type(env).__module__}.{type(env).__name__}" in _JAX_ENVS:
        return env.to_gymnasium()
    if not is_env(env) and hasattr(env, "to_gymnasium"):  # wrappers in JAX hand attributes on
        raise InputError(
            f"env: what {type(env).__name__} does to a JAX environment cannot be followed. Pass "
            "the one from iclq_gym.jax.make, and let the policy itself do what the wrappers did to "
            "observations and actions, such as normalising them"
        )
    return source


def default_options(source: Any) -> EnvOptions:
    """The options that a task id, a file, a dict or a Problem stands for."""
    if isinstance(source, Problem | Mapping | str | os.PathLike):
        return EnvOptions(load_problem(source))
    kind = type(source)
    raise InputError(
        f"env: {kind.__module__}.{kind.__qualname__} is not a Gymnasium environment, a Gymnasium "
        "vector environment or an SB3 VecEnv. Pass the Gymnasium environment that it was built "
        "from, wrappers included, or the task's id; and as the policy, a function of that "
        "environment's observations"
    )


def not_iclq(layer: Any) -> InputError:
    """The error for an innermost layer that is some other environment."""
    return InputError(
        f"env: {type(layer).__name__} is not an iclq environment, nor a wrapper with one as its "
        "`env`. Pass what gym.make or gym.make_vec gave for an iclq id, with any wrappers"
    )


def _is_unbounded(space: gym.Space[Any]) -> bool:
    return isinstance(space, gym.spaces.Box) and not space.is_bounded()
