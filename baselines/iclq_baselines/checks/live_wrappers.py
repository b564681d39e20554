"""Checks that a policy reads nothing from the user's own wrappers, which stand still meanwhile.

The environment beneath them refuses by itself, by `iclq_gym.envs.off_limits`. Wrappers are not our
classes, so for one call their base classes are made to do the same. No wrapper is written to.
"""

import sys
import threading
from typing import Any

import gymnasium as gym

from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.policy import Caller
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.off_limits import EnvOffLimits

_UNCHANGING = ("env", "venv", "num_envs", "_space", "metadata", "spec")  # the ends of their names
_ONE_AT_A_TIME = threading.RLock()


def check_reads_no_wrapper(caller: Caller, wrapped: WrappedEnv, observations: Batch) -> None:
    """Ask the policy once, and raise EnvOffLimits if it reads what a wrapper holds."""
    layers, thread = {id(each): vars(each) for each in wrapped.layers}, threading.get_ident()

    def read(layer: Any, name: str) -> Any:
        is_held = name in layers.get(id(layer), ()) and not name.endswith(_UNCHANGING)
        if is_held and threading.get_ident() == thread:
            raise EnvOffLimits(f"the `{name}` of its {type(layer).__name__}")
        return object.__getattribute__(layer, name)

    bases: list[Any] = [gym.Wrapper, gym.vector.VectorWrapper]
    if of_sb3 := sys.modules.get("stable_baselines3.common.vec_env"):
        bases.append(of_sb3.VecEnvWrapper)
    with _ONE_AT_A_TIME:
        try:
            for base in bases:
                base.__getattribute__ = read
            caller.act_unchecked(observations, None, None)
        finally:
            for base in bases:
                if "__getattribute__" in vars(base):
                    del base.__getattribute__
