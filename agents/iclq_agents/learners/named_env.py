"""The environment that an agent has named as the one that its policy acts in."""

from typing import Any

from iclq_baselines.wrapped_envs.roles import Role, role_of
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.interface import gymnasium_twin
from iclq_gym.envs.layers import is_env
from iclq_gym.errors import InputError
from iclq_gym.problem import Problem

# Every environment has these, or they only hold several together.
_NO_WRAPPERS = (
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "PatchedTimeLimit"),
    *("AsyncVectorEnv", "SyncVectorEnv", "DummyVecEnv", "SubprocVecEnv", "IclqVecEnv"),
    "CountedSyncVectorEnv",
)


def as_scored(env: Any, problem: Problem) -> WrappedEnv:
    """The environment, or for one in JAX its Gymnasium twin.

    Raises:
        InputError: If it is no environment of the problem.
    """
    twin = gymnasium_twin(env)
    if not is_env(twin):
        raise InputError(f"score_on: expected an environment from `training`, got {env!r:.60}")
    wrapped = WrappedEnv(twin)
    if wrapped.env_options.problem != problem:
        raise InputError("score_on: the environment has another problem. Make it from `training`")
    return wrapped


def listed_wrappers(wrapped: WrappedEnv) -> list[str]:
    """The names of all its wrappers, those of rewards too, from the outermost in."""
    names = (type(layer).__name__ for layer in wrapped.layers[:-1])
    return [name for name in names if name not in _NO_WRAPPERS]


def needed_wrappers(wrapped: WrappedEnv) -> list[str]:
    """Those that may change what a policy sees or does, and for which no option can stand."""
    layers = (layer for layer in wrapped.wrappers if role_of(layer) is not Role.SCALE_FREE)
    return [type(layer).__name__ for layer in layers]
