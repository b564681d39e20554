"""Policies whose action is a known function of normal noise, as those of Stable-Baselines3 are.

Their noise can be chosen evenly instead of at random, and the network runs once for each state.
"""

import sys
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from iclq_baselines.adapters.sb3 import has_own_predict, policy_of
from iclq_baselines.policies.batches import Batch, to_numpy
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.model.arrays import Floats, Ints

_DISTRIBUTIONS = (
    "DiagGaussianDistribution",
    "SquashedDiagGaussianDistribution",
    "StateDependentNoiseDistribution",
)
_ACTING_METHODS = ("predict", "_predict", "forward", "get_distribution")
_SOBOL_BITS = 30
_HERMITE_POINTS = 32
_SB3_EPSILON = 1e-6  # SB3 adds this inside the logarithm of tanh's slope


@dataclass(frozen=True)
class NormalActions:
    """action = mean + deviation * noise, then squashed by tanh or clipped, as `predict` does."""

    policy: Any  # an SB3 policy

    @classmethod
    def of(cls, model: Any) -> "NormalActions | None":
        """The law of an SB3 model or policy; None if its actions are not known to follow one."""
        return None if why_not_normal(model) else cls(_uncompiled(policy_of(model)))

    @property
    def dimension(self) -> int:
        """How many numbers an action has."""
        return int(np.prod(self.policy.action_space.shape))

    def normal(self, observations: Any) -> Any:
        """The torch Normal before squashing or clipping, for observations that are tensors."""
        self.policy.set_training_mode(False)
        if not hasattr(self.policy, "actor"):
            return self.policy.get_distribution(observations).distribution
        mean, log_deviation, options = self.policy.actor.get_action_dist_params(observations)
        distribution = self.policy.actor.action_dist
        return distribution.proba_distribution(mean, log_deviation, **options).distribution

    def actions(self, observations: Batch, noise: Floats) -> Floats:
        """The actions [states * draws, ...] for standard noise [states or 1, draws, dimension]."""
        mean, deviation = self._mean_and_deviation(observations)
        space = self.policy.action_space
        drawn = (mean[:, None] + deviation[:, None] * noise).reshape(-1, *space.shape)
        if self.policy.squash_output:
            return self.policy.unscale_action(np.tanh(drawn))
        return drawn.clip(space.low, space.high)

    def entropy(self, observations: Batch) -> Floats:
        """E[-log density] [states] of an action that is squashed into [-1, 1], as SAC counts it."""
        mean, deviation = self._mean_and_deviation(observations)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)
        squashed = np.tanh(mean[..., None] + deviation[..., None] * nodes)
        log_slope = np.log(1 - squashed**2 + _SB3_EPSILON) @ weights / weights.sum()
        return (np.log(deviation * np.sqrt(2 * np.pi * np.e)) + log_slope).sum(axis=1)

    def _mean_and_deviation(self, observations: Batch) -> tuple[Floats, Floats]:
        with sys.modules["torch"].no_grad():
            normal = self.normal(self.policy.obs_to_tensor(observations)[0])
        return to_numpy(normal.mean).astype(np.float64), to_numpy(normal.stddev).astype(np.float64)


def why_not_normal(model: Any) -> str | None:
    """The reason why a model's actions are not known to follow such a law, if there is one."""
    if not has_own_predict(model):
        return "its predict() is not that of Stable-Baselines3"
    policy = _uncompiled(policy_of(model))
    network = _uncompiled(getattr(policy, "actor", policy))
    if has_ancestor(policy, "sb3_contrib", "RecurrentActorCriticPolicy"):
        return "its policy is recurrent"
    if not all(map(_acts_as_its_library_does, (policy, network))):
        return f"{type(policy).__name__} does not act as Stable-Baselines3's own policies do"
    if type(getattr(network, "action_dist", None)).__name__ not in _DISTRIBUTIONS:
        return "its noise is not normal"
    return None


def quasi_normals(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Standard normals [count, dimension], of which any run of rows is spread evenly.

    They are Sobol points, with the same binary digits of each flipped at random.
    """
    digits = _sobol_digits(count, dimension) ^ rng.integers(2**_SOBOL_BITS, size=dimension)
    return ndtri((digits + 0.5) / 2**_SOBOL_BITS)


@lru_cache(maxsize=4)
def _sobol_digits(count: int, dimension: int) -> Ints:
    from scipy.stats import qmc  # slow to import

    power = (count - 1).bit_length()
    points = qmc.Sobol(dimension, scramble=False, bits=_SOBOL_BITS).random_base2(power)[:count]
    return (points * 2**_SOBOL_BITS).astype(np.int64)


def _uncompiled(module: Any) -> Any:
    """The module that `torch.compile` was given, which has the same weights."""
    return getattr(module, "_orig_mod", module)


def _acts_as_its_library_does(network: Any) -> bool:
    """Whether no subclass has changed how it acts. A module that says nothing counts as changed."""
    methods = (getattr(network, name) for name in _ACTING_METHODS if hasattr(network, name))
    modules = (getattr(method, "__module__", None) or "" for method in methods)
    return all(module.startswith(("stable_baselines3.", "sb3_contrib.")) for module in modules)
