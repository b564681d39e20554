"""Brings the environments of a vector env's workers here, with their wrappers and state."""

import pickle
from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from iclq_baselines.wrapped_envs.copying import to_portable_bytes
from iclq_baselines.wrapped_envs.roles import Role, role_of, without_recorders
from iclq_gym.envs.layers import call_workers, is_sb3_vector, layers_of
from iclq_gym.errors import InputError

_SEND_COPY = "_send_iclq_copy"


def fetch_members(vector: Any) -> list[Any]:
    """A copy of each worker's environment. The workers are left as they were.

    Raises:
        InputError: If the workers are closed, or a wrapper in them cannot be pickled.
    """
    if role_of(vector) is not Role.PASSIVE:
        raise _unreachable(f"{type(vector).__name__} is a class of unknown effect")
    # A worker only calls methods by name, and none of a wrapper's would send the wrapper itself.
    call_workers(vector, "_lend_method", _SEND_COPY, _pickle_in_worker)
    members = []
    for sent in call_workers(vector, _SEND_COPY):
        if isinstance(sent, str):
            raise _unreachable(sent)
        try:
            members.append(pickle.loads(sent))
        except Exception as error:
            raise _unreachable(f"{type(error).__name__}: {error}") from error
    return members


def local_vector(vector: Any, members: Sequence[Any]) -> Any:
    """A vector env in this process that steps these environments as the workers step theirs."""
    makers = [lambda member=member: member for member in members]
    if is_sb3_vector(vector):
        from stable_baselines3.common.vec_env import DummyVecEnv

        return DummyVecEnv(makers)  # type: ignore[arg-type]
    return gym.vector.SyncVectorEnv(
        makers, observation_mode=vector.observation_mode, autoreset_mode=vector.autoreset_mode
    )


def _pickle_in_worker(env: Any) -> bytes | str:
    """The pickle, or why there is none: raising would end the user's worker."""
    delattr(gym.Env, _SEND_COPY)
    try:
        return to_portable_bytes(env, without_recorders(layers_of(env)))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _unreachable(cause: str) -> InputError:
    return InputError(
        f"env: the wrappers in its workers cannot be reached ({cause}). Make the same environments "
        "in this process, with DummyVecEnv or SyncVectorEnv, and pass those"
    )
