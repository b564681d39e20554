"""The units of the rewards that a stack gives, beside the problem's own."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from iclq_baselines.stacks.copying import snapshot
from iclq_baselines.stacks.roles import Role, role_of
from iclq_baselines.stacks.shortcut import NoShortcut, NoSimulator
from iclq_baselines.stacks.stack import Stack
from iclq_gym.envs.layers import has_ancestor, layers_down_to_first_env
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats

_PROBED_REWARDS = -np.logspace(-6, 6, 13)
_PROPORTIONAL = 1e-5  # the relative error of a wrapper that works in float32, with a margin


class RewardUnits(NamedTuple):
    """A stack's reward is `scale` times the problem's, and under ScaleFree divided by x^2."""

    scale: float = 1.0
    is_scale_free: bool = False
    clip: float = np.inf  # the size at which a normaliser cuts its rewards

    def worth(self, x: Floats) -> Floats:
        """What one unit of the stack's reward is in the problem's, in these states."""
        return (x**2 if self.is_scale_free else np.ones_like(x)) / self.scale


def reward_units(stack: Stack) -> RewardUnits:
    """Read the units from the stack's layers, with normalisers as they stand now.

    Raises:
        InputError: If a wrapper does more to the reward than to scale it.
    """
    layers = layers_down_to_first_env(stack.copy())
    layers[-1].simulator = NoSimulator()
    scale, clip = 1.0, np.inf
    for layer in layers:
        if has_ancestor(layer, "stable_baselines3", "VecNormalize"):
            if layer.norm_reward:
                scale /= np.sqrt(layer.ret_rms.var + layer.epsilon)
                clip = min(clip, layer.clip_reward)
        elif has_ancestor(layer, "gymnasium", "NormalizeReward"):
            scale /= np.sqrt(layer.return_rms.var + layer.epsilon)
        elif isinstance(layer, gym.RewardWrapper | gym.vector.VectorRewardWrapper):
            scale *= _factor_of(layer)
    is_scale_free = any(role_of(layer) is Role.SCALE_FREE for layer in stack.wrappers)
    return RewardUnits(float(scale), is_scale_free, float(clip))


def _factor_of(wrapper: Any) -> float:
    """The factor by which a reward wrapper multiplies every reward."""
    before = snapshot(wrapper)
    try:
        factors = np.array([_shown_reward(wrapper, each) / each for each in _PROBED_REWARDS])
    except NoShortcut:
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
