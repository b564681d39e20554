"""PPO on Bellman's equation divided by x^2:  v = cost / x^2 + discount (x'/x)^2 v'."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from iclq_agents.jax.ppo import Ppo, Rollout, TrainState

_LARGEST_RATIO = 30.0  # bounds the pull of one transition while the critic is far off
_LARGEST_LOG = 40.0  # its exponential, and products of two, stay finite in float32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaleFreePpo(Ppo):
    """It needs an environment with scale_free=True, whose `info["discount"]` is (x'/x)^2.

    Costs to go span orders of magnitude over a horizon, so the critic learns their logarithm, and
    each advantage is relative to its state's cost. Rewards then need no scaling.
    """

    def _compute_gae(self, state: TrainState, rollout: Rollout) -> tuple[TrainState, Any, Any]:
        logs = self._critic_before_and_after(state.weights, rollout)
        costs, next_costs = jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
        td_errors = rollout.discounts * next_costs - rollout.rewards - costs
        errors = self._discounted_cumsum(rollout, td_errors, self.gae_lambda) / costs
        errors = jnp.clip(errors, -1, _LARGEST_RATIO - 1)
        # A squared loss toward this target is at rest where the prediction is the mean cost.
        return state, -errors, logs[0] + errors
