"""What a layer's class says of its effect. This only proposes to batch it; stepping decides."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import gymnasium as gym

from iclq_gym.envs.layers import inner_env, normalises_observations
from iclq_gym.envs.scale_free import ScaleFree, VectorScaleFree
from iclq_gym.envs.single import IclqEnv
from iclq_gym.envs.vector import IclqVectorEnv

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "minari.", "rl_zoo3.", "iclq_")
# These write files, open windows or check their input, so copies do without them.
_RECORDERS = {
    *("DataCollector", "HumanRendering", "Monitor", "OrderEnforcing", "PassiveEnvChecker"),
    *("RecordVideo", "RenderCollection", "VecCheckNan", "VecMonitor", "VecVideoRecorder"),
}
_TIME_LIMITS = {"TimeLimit", "PatchedTimeLimit"}  # importing rl_zoo3 swaps in the second
_PASSIVE = {
    *_RECORDERS,
    *_TIME_LIMITS,
    *("Autoreset", "DictInfoToList", "NormalizeReward", "RecordEpisodeStatistics"),
    *("AsyncVectorEnv", "DummyVecEnv", "IclqVecEnv", "SubprocVecEnv", "SyncVectorEnv"),
    *("CountedSyncVectorEnv", "IclqEnv", "IclqVectorEnv", "_NeverTruncated", "_StepCounter"),
}
_STEPPING_METHODS = ("reset", "step", "step_async", "step_wait")


class Role(Enum):
    """How a layer stands between the policy and the system."""

    PASSIVE = auto()  # a library's class that is known to change neither
    NEUTRAL = auto()  # should change neither: a reward wrapper, or a subclass that steps as ours
    NORMALISER = auto()
    SCALE_FREE = auto()
    OBSERVATION = auto()  # an ObservationWrapper that only defines observation()
    ACTION = auto()  # an ActionWrapper that only defines action()
    UNKNOWN = auto()


_ROLE_OF_BASE = {
    gym.RewardWrapper: Role.NEUTRAL,
    gym.vector.VectorRewardWrapper: Role.NEUTRAL,
    IclqEnv: Role.NEUTRAL,
    IclqVectorEnv: Role.NEUTRAL,
    ScaleFree: Role.SCALE_FREE,
    VectorScaleFree: Role.SCALE_FREE,
    gym.ObservationWrapper: Role.OBSERVATION,
    gym.ActionWrapper: Role.ACTION,
}


def role_of(layer: Any) -> Role:
    """The layer's role, judged by its class."""
    name = _library_name(layer)
    if name in _PASSIVE:
        return Role.PASSIVE
    if name in ("NormalizeObservation", "VecNormalize"):
        return Role.NORMALISER if normalises_observations(layer) else Role.PASSIVE
    for base, role in _ROLE_OF_BASE.items():
        if isinstance(layer, base) and steps_like(layer, base):
            return role
    return Role.UNKNOWN


def is_time_limit(layer: Any) -> bool:
    """Whether this is a library's TimeLimit."""
    return _library_name(layer) in _TIME_LIMITS


def without_recorders(layers: Sequence[Any]) -> dict[int, Any]:
    """Substitutes that leave out of a copy the wrappers that only watch."""
    return {id(layer): inner_env(layer) for layer in layers if _library_name(layer) in _RECORDERS}


def steps_like(layer: Any, base: type) -> bool:
    """Whether the layer resets and steps by the methods of that base class."""
    return all(
        name not in vars(layer) and getattr(type(layer), name, None) is getattr(base, name, None)
        for name in _STEPPING_METHODS
    )


def _library_name(layer: Any) -> str | None:
    kind = type(layer)
    is_unchanged = kind.__module__.startswith(_LIBRARIES) and steps_like(layer, kind)
    return kind.__name__ if is_unchanged else None
