"""The units of the rewards that wrappers give, beside the problem's own."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from iclq_baselines.wrapped_envs.batched_wrappers import NeedsStepping, NoSimulator
from iclq_baselines.wrapped_envs.copying import snapshot
from iclq_baselines.wrapped_envs.users_files import in_a_copy
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats

_PROBED_REWARDS = -np.logspace(-6, 6, 13)
_ALIKE = 1.1  # the ratio of two environments' scales within which their mean serves
_PROPORTIONAL = 1e-5  # the relative error of a wrapper that works in float32, with a margin


class RewardUnits(NamedTuple):
    """The wrappers' reward is `scale` times the problem's, and under ScaleFree divided by x^2."""

    scale: float = 1.0
    is_scale_free: bool = False
    infeasibility_penalty: float = 0.0  # the problem's reward is taken to include it
    remarks: tuple[str, ...] = ()  # on how far that holds

    def in_problems_units(self, x: Floats) -> Floats:
        """What one unit of the wrappers' reward is in the problem's, in these states."""
        return (x**2 if self.is_scale_free else np.ones_like(x)) / self.scale


@in_a_copy()
def reward_units(wrapped: WrappedEnv) -> RewardUnits:
    """Read the units from the layers, with normalisers as they stand now.

    Raises:
        InputError: If a wrapper does more to the reward than to scale it, or the scales differ.
    """
    scales, remarks = [], []
    for layers in WrappedEnv(wrapped.copy()).layers_of_each_env:
        layers[-1].simulator = NoSimulator()
        scales.append(np.prod([_scale_of(layer) for layer in layers]))
    if (ratio := max(scales) / min(scales)) > _ALIKE:
        raise InputError(
            f"env: its environments scale their rewards by factors that differ {ratio:.2g}-fold, "
            "so the critic has no single unit. Pass one of them, as envs.envs[0], or train behind "
            "one normaliser for all"
        )
    for layer in filter(_is_sb3_reward_normaliser, wrapped.layers):
        if np.isfinite(layer.clip_reward):
            remarks.append(
                f"VecNormalize clips rewards at {layer.clip_reward:g}, so the critic was trained "
                "toward other values than the true ones that it is scored against"
            )
    penalty = wrapped.simulators[0].infeasibility_penalty
    return RewardUnits(float(np.mean(scales)), wrapped.has_scale_free, penalty, tuple(remarks))


def _is_sb3_reward_normaliser(layer: Any) -> bool:
    return has_ancestor(layer, "stable_baselines3", "VecNormalize") and layer.norm_reward


def _scale_of(layer: Any) -> float:
    if _is_sb3_reward_normaliser(layer):
        return 1 / np.sqrt(layer.ret_rms.var + layer.epsilon)
    if has_ancestor(layer, "gymnasium", "NormalizeReward"):
        return 1 / np.sqrt(layer.return_rms.var + layer.epsilon)
    is_wrapper = isinstance(layer, gym.RewardWrapper | gym.vector.VectorRewardWrapper)
    return _factor_of(layer) if is_wrapper else 1.0


def _factor_of(wrapper: Any) -> float:
    """The factor by which a reward wrapper multiplies every reward."""
    before = snapshot(wrapper)
    try:
        factors = np.array([_shown_reward(wrapper, each) / each for each in _PROBED_REWARDS])
    except NeedsStepping:
        factors = np.zeros(1)
    is_one_factor = factors[0] > 0 and np.allclose(factors, factors[0], _PROPORTIONAL, atol=0)
    if not is_one_factor or snapshot(wrapper) != before:
        raise InputError(
            f"env: {type(wrapper).__name__} does more to the reward than to scale it, so a "
            "critic of its rewards does not estimate this problem's values"
        )
    return float(factors[0])


def _shown_reward(wrapper: Any, reward: float) -> float:
    if isinstance(wrapper, gym.RewardWrapper):
        return float(wrapper.reward(reward))
    return float(wrapper.rewards(np.full(wrapper.num_envs, reward))[0])
