"""What a policy sees of a wrapped environment. A wrapper whose effect is unknown is refused.

Stable-Baselines3's classes are recognised by name, so that this package needs no torch.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.simulator import Simulator
from iclq_gym.errors import InputError
from iclq_gym.problem import load_problem

Transform = Callable[[NDArray[Any]], NDArray[Any]]

_TRANSPARENT = frozenset(
    [
        "Autoreset",
        "DataCollector",
        "DictInfoToList",
        "HumanRendering",
        "Monitor",
        "NormalizeReward",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
        "VecCheckNan",
        "VecMonitor",
        "VecVideoRecorder",
    ]
)
_REWARD_WRAPPERS = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)


@dataclass(frozen=True)
class EnvView:
    conventions: Conventions
    simulator: Simulator | None = None
    observation_steps: tuple[Transform, ...] = ()  # from the environment to the policy
    action_steps: tuple[Transform, ...] = ()  # from the policy to the environment

    @property
    def is_transformed(self) -> bool:
        return bool(self.observation_steps or self.action_steps)

    def show(self, observations: NDArray[Any]) -> NDArray[Any]:
        for step in self.observation_steps:
            observations = step(observations)
        return observations

    def act(self, actions: NDArray[Any]) -> NDArray[Any]:
        for step in self.action_steps:
            actions = step(actions)
        return actions

    def _observed(self, step: Transform) -> "EnvView":
        return replace(self, observation_steps=(*self.observation_steps, step))


def view_of(env: Any) -> EnvView:
    """For an environment, vector environment or SB3 VecEnv; or a problem, with the defaults."""
    if isinstance(env, Conventions):
        return EnvView(env)
    own = getattr(env, "__dict__", {})
    if isinstance(own.get("conventions"), Conventions):
        return EnvView(own["conventions"], own.get("simulator"))
    if "envs" in own:
        return replace(_same_view([view_of(each) for each in own["envs"]]), simulator=None)
    if "remotes" in own or "parent_pipes" in own:
        return _view_of_workers(env)
    inner = own.get("env", own.get("venv"))
    if inner is not None:
        return _through(env, view_of(inner))
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise InputError(f"env: {type(env).__name__} is not an iclq environment")
    return EnvView(Conventions(load_problem(env)))


def _through(wrapper: Any, view: EnvView) -> EnvView:
    kind = type(wrapper)
    name = kind.__name__
    if name == "IclqVecEnv":
        return view
    is_library = kind.__module__.startswith(("gymnasium", "stable_baselines3", "minari"))
    if is_library and name in _TRANSPARENT:
        return view
    if is_library and name == "VecNormalize":
        return view._observed(wrapper.normalize_obs) if wrapper.norm_obs else view
    if is_library and name == "NormalizeObservation":  # its statistics must not move
        mean, deviation = wrapper.obs_rms.mean, np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        return view._observed(lambda batch: ((batch - mean) / deviation).astype(np.float32))
    for base in (*_REWARD_WRAPPERS, gym.ObservationWrapper, gym.ActionWrapper):
        if isinstance(wrapper, base) and kind.step is base.step and kind.reset is base.reset:
            if base is gym.ObservationWrapper:
                return view._observed(_row_by_row(name, wrapper.observation))  # type: ignore[union-attr]
            if base is gym.ActionWrapper:
                step = _row_by_row(name, wrapper.action)  # type: ignore[union-attr]
                return replace(view, action_steps=(step, *view.action_steps))
            return view
    raise _unknown(name)


def _row_by_row(name: str, function: Callable[[Any], Any]) -> Transform:
    def transform(batch: NDArray[Any]) -> NDArray[Any]:
        first = np.array(function(batch[0].copy()))
        rows = np.array([np.array(function(row.copy())) for row in batch])
        if rows.dtype == object or not np.array_equal(first, function(batch[0].copy())):
            raise InputError(f"env: the wrapper {name} has memory, is random or gives no array")
        return rows

    return transform


def _view_of_workers(env: Any) -> EnvView:
    """Wrappers in other processes cannot be applied here, so only harmless ones may be there."""
    call = env.env_method if hasattr(env, "env_method") else env.call
    for description in call("__str__"):
        for name in re.findall(r"<(\w+)(?=<| instance)", description):
            if name not in (*_TRANSPARENT, "IclqEnv"):
                raise _unknown(name)
    return _same_view([EnvView(conventions) for conventions in env.get_attr("conventions")])


def _same_view(views: list[EnvView]) -> EnvView:
    if any(view.conventions != views[0].conventions for view in views):
        raise InputError("env: its environments differ in problem, observation or action")
    return views[0]


def _unknown(name: str) -> InputError:
    return InputError(
        f"env: the wrapper {name} may change what the policy sees or does, so the gap could be "
        "wrong. Pass the bare environment, and as the policy a function of its observations that "
        "does what the wrapper did"
    )
