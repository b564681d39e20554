"""The layers of a wrapped environment: wrappers, perhaps a vector env, and the environment itself.

Stable-Baselines3's classes are recognised by name, so that nothing here needs torch.
"""

from functools import lru_cache
from typing import Any

import gymnasium as gym

from iclq_gym.errors import InputError


def has_ancestor(value: Any, package: str, name: str) -> bool:
    """Whether the value's class derives from the class of that name in that package."""
    return _derives_from(type(value), package, name)  # type: ignore[arg-type]


@lru_cache(maxsize=4096)
def _derives_from(kind: type, package: str, name: str) -> bool:
    return any(
        each.__name__ == name and each.__module__.startswith(package) for each in kind.__mro__
    )


def is_sb3_vector(env: Any) -> bool:
    """Whether this is a VecEnv of Stable-Baselines3."""
    return has_ancestor(env, "stable_baselines3", "VecEnv")


def is_env(value: Any) -> bool:
    """Whether this is a Gymnasium environment or vector environment, or an SB3 VecEnv."""
    return isinstance(value, gym.Env | gym.vector.VectorEnv) or is_sb3_vector(value)


def has_workers(layer: Any) -> bool:
    """Whether this is a vector env whose environments live in other processes."""
    return isinstance(layer, gym.vector.AsyncVectorEnv) or has_ancestor(
        layer, "stable_baselines3", "SubprocVecEnv"
    )


def inner_env(layer: Any) -> Any:
    """The environment that a wrapper wraps, or None for any other layer."""
    attributes = vars(layer)
    return next((attributes[k] for k in ("env", "venv") if is_env(attributes.get(k))), None)


def layers_of(env: Any) -> list[Any]:
    """The layers from the outermost wrapper down to the environment, or to a vector env."""
    layers = [env]
    while (inner := inner_env(layers[-1])) is not None:
        layers.append(inner)
    return layers


def layers_down_to_first_env(env: Any) -> list[Any]:
    """The layers, and then those of the first environment if a local vector env holds it."""
    layers = layers_of(env)
    members = vars(layers[-1]).get("envs")
    return layers + layers_of(members[0]) if members else layers


def single_spaces(env: Any) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The observation space and the action space of one environment, also for a vector env."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def normalises_observations(layer: Any) -> bool:
    """Whether this layer scales observations by running statistics."""
    return "obs_rms" in vars(layer) and bool(vars(layer).get("norm_obs", True))


def call_workers(vector: Any, method: str, *arguments: Any) -> list[Any]:
    """Call a method of the iclq environment, or of its outermost wrapper, in each worker.

    Raises:
        InputError: If the workers are closed or busy, or hold other environments.
    """
    if vector.closed:
        raise InputError("env: its workers are closed. Pass a new environment, made as they were")
    is_sb3 = is_sb3_vector(vector)
    if vector.waiting if is_sb3 else vector._state.value != "default":
        raise InputError("env: its workers are in the middle of a step; call step_wait() first")
    call = vector.env_method if is_sb3 else vector.call
    if not all(call("has_wrapper_attr", "simulator")):  # asking for what is absent ends a worker
        raise InputError("env: its workers do not hold iclq environments")
    return list(call(method, *arguments))
