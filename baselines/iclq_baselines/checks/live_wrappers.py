"""Checks that nothing reads the user's own wrappers or workers, which stand still meanwhile.

The environment beneath them refuses by itself, by `iclq_gym.envs.off_limits`. They are not our
classes, so for a moment their base classes are made to do the same. None of them is written to.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym

from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.off_limits import EnvOffLimits

# The ends of the names of attributes that no step changes.
_UNCHANGING = ("env", "envs", "_space", "metadata", "spec", "problem", "env_options", "np_random")
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def wrappers_off_limits(wrapped: WrappedEnv) -> Iterator[None]:
    """Within this, and in this thread, reading what one of them holds raises EnvOffLimits."""
    layers, thread = {id(each): vars(each) for each in wrapped.layers}, threading.get_ident()

    def read(layer: Any, name: str) -> Any:
        is_held = name in layers.get(id(layer), ()) and not name.endswith(_UNCHANGING)
        if is_held and threading.get_ident() == thread:
            raise EnvOffLimits(f"the `{name}` of its {type(layer).__name__}")
        return object.__getattribute__(layer, name)

    bases: list[Any] = [gym.Wrapper, gym.vector.VectorEnv]
    if of_sb3 := sys.modules.get("stable_baselines3.common.vec_env"):
        bases.append(of_sb3.VecEnv)
    with _ONE_AT_A_TIME:
        try:
            for base in bases:
                base.__getattribute__ = read
            yield
        finally:
            for base in bases:
                if "__getattribute__" in vars(base):
                    del base.__getattribute__
