"""The ten policies whose costs an estimator is asked for. A release never changes them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_agents.offline.truncated_normal import TruncatedNormal
from iclq_baselines import Gap, Policy, heuristic, measure_gap
from iclq_baselines.heuristics import best_heuristic
from iclq_baselines.policies.global_randomness import global_generator
from iclq_gym import NotConverged, Problem
from iclq_gym.model.arrays import Floats

# A share of the way from the behaviour's actions to the optimal ones, and a deviation. The
# behaviour itself would be (0, 0.1). Bad policies lie about as far from it as good ones, and are as
# narrow, or else importance weights that fall to 0 would seem to rank them well.
SHARES_AND_DEVIATIONS = (
    (1.0, 0.02),
    (1.0, 0.09),
    (0.6, 0.05),
    (0.5, 0.11),
    (0.2, 0.07),
    (0.0, 0.09),
    (-0.2, 0.11),
    (-0.5, 0.05),
    (-0.7, 0.08),
    (-1.0, 0.02),
)
PRECISION = 0.01  # of a true cost: how far its 95% interval may reach above it
_PATHS = (2**12, 2**14, 2**16, 2**18)


class TargetPolicy:
    """A policy whose cost is to be estimated. It takes the observations of the dataset."""

    def __init__(self, centres: Callable[[Any], Floats], deviation: float) -> None:
        self._law = lambda observations: TruncatedNormal(centres(observations), deviation)

    def sample(self, observations: Any, rng: np.random.Generator) -> NDArray[np.float32]:
        """Draw actions.

        Args:
            observations: One, or a batch.
            rng: Gives the noise.

        Returns:
            An action for each.
        """
        return self._law(observations).sample(rng)

    def log_prob(self, observations: Any, actions: Any) -> Floats:
        """Give the log density of actions.

        Args:
            observations: One, or a batch.
            actions: One for each.

        Returns:
            A number for each.
        """
        return self._law(observations).log_prob(actions)


def target_policies(problem: Problem) -> list[TargetPolicy]:
    """In the order of SHARES_AND_DEVIATIONS."""
    own, best = (heuristic(name, problem) for name in (best_heuristic(problem).name, "optimal"))

    def between(share: float) -> Callable[[Any], Floats]:
        return lambda seen: (1 - share) * own(seen).astype(np.float64) + share * best(seen)

    return [TargetPolicy(between(share), deviation) for share, deviation in SHARES_AND_DEVIATIONS]


@lru_cache(maxsize=32)
def true_gaps(problem: Problem) -> tuple[Gap, ...]:
    """Of those policies.

    Raises:
        NotConverged: If a cost cannot be had to within PRECISION.
    """
    return tuple(_true_gap(policy, problem) for policy in target_policies(problem))


def _true_gap(policy: TargetPolicy, problem: Problem) -> Gap:
    declared = Policy(lambda seen: policy.sample(seen, global_generator()))
    for paths in _PATHS:
        gap = measure_gap(declared, problem, paths=paths)
        if (gap.high - gap.gap) * gap.optimal_cost <= PRECISION * gap.cost:
            return gap
    raise NotConverged(f"a policy's true cost is not known to {PRECISION:.0%} from {paths:,} paths")
