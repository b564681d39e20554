"""What a policy holds on to: the generators, networks and environments behind a lambda."""

import gc
import types
from collections import deque
from typing import Any

import numpy as np

from iclq_baselines.policies.sb3_noise import is_sb3
from iclq_gym.envs.layers import has_ancestor, is_env
from iclq_gym.envs.step import Step

STATISTICS = ("mean", "var", "count")  # what every library's RunningMeanStd holds
_MOST_OBJECTS = 2000  # the search is breadth first, so these are the nearest
_LEAVES = (bytes, float, int, str, type, np.ndarray, types.ModuleType, types.CodeType)


def held_objects(policy: Any) -> list[Any]:
    """The policy, and what its attributes, closures and the globals that it names lead to.

    It finds nothing for an SB3 model, whose insides are known.
    """
    if is_sb3(policy):
        return []
    found, waiting = {id(policy): policy}, deque([policy])
    while waiting and len(found) < _MOST_OBJECTS:
        for value in _neighbours(waiting.popleft())[:_MOST_OBJECTS]:
            if id(value) not in found and not isinstance(value, _LEAVES):
                found[id(value)] = value
                waiting.append(value)
    return list(found.values())


def is_running_statistics(value: Any) -> bool:
    """Whether the value has the attributes of a RunningMeanStd."""
    attributes = getattr(value, "__dict__", None)  # a proxy may answer with anything
    return isinstance(attributes, dict) and set(STATISTICS) <= set(attributes)


def _neighbours(value: Any) -> list[Any]:
    if has_ancestor(value, "torch", "Tensor") or isinstance(value, Step):
        return []
    if isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [*(value.__closure__ or ()), value.__defaults__, *named]
    neighbours = gc.get_referents(value)
    if not is_env(value):  # a class's methods may name globals too
        neighbours += [getattr(type(value), name, None) for name in ("predict", "__call__")]
    return neighbours
