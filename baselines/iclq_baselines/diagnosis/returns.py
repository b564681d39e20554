"""The returns that a critic should predict: minus the policy's costs, with what training adds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_baselines.diagnosis.reward_units import RewardUnits
from iclq_baselines.diagnosis.visits import Visits
from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.policies.batches import Batch
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.model.arrays import Floats

_PENALTY_DRAWS = 16  # of a random policy's action at each node


@dataclass(frozen=True, eq=False)
class Returns:
    """A policy's expected returns, in the problem's own rewards.

        Q(s, a) = -cost + discount * E[V(s')],    V(s) = E[Q(s, a)] + entropy_weight * entropy(s)

    The entropy's weight is in the units of the wrappers' rewards, as SAC and TQC have it. The cost
    includes any penalty on infeasibility.
    """

    evaluation: Evaluation
    controller: BatchedController
    units: RewardUnits
    entropy_weight: float = 0.0

    @property
    def is_finite(self) -> bool:
        """False if the bonus for entropy has no sum, as over an infinite, undiscounted horizon."""
        if not self.entropy_weight:
            return True
        is_start = self.evaluation.chain.start > 0
        return all(np.isfinite(total[0][is_start]).all() for total in self._entropy_totals)

    def of_states(self, visits: Visits) -> Floats:
        """V."""
        values = -self.evaluation.values.flat[visits.cell]
        return values if self._added_to_go is None else values + self._added_to_go.flat[visits.cell]

    def of_actions(self, visits: Visits, actions: Batch) -> Floats:
        """Q of one of the policy's actions for each visit."""
        controls, infeasibility = visits.apply(self.controller, actions)
        returns = -self.evaluation.q_values(*visits.states, controls)
        returns -= self.units.infeasibility_penalty * infeasibility**2
        if self._added_to_go is not None:
            returns += self.evaluation.mean_after(self._added_to_go, *visits.states, controls)
        return returns

    @cached_property
    def _entropy_totals(self) -> tuple[Floats, Floats]:
        """Entropy may be negative, and a chain sums only what is not. So it is taken in parts."""
        evaluation, normal_actions = self.evaluation, self.controller.normal_actions
        assert normal_actions is not None  # only such a policy is given an entropy weight
        shape = evaluation.excess.shape
        everywhere = Visits.of(evaluation, np.ones(shape, dtype=np.int64))
        entropy = normal_actions.entropy(self.controller.observe(*everywhere.states))
        bonus = (
            self.entropy_weight * self.units.in_problems_units(everywhere.x) * entropy
        ).reshape(shape)
        total = evaluation.chain.total
        return total(np.maximum(bonus, 0.0)), total(np.maximum(-bonus, 0.0))

    @cached_property
    def _added_to_go(self) -> Floats | None:
        """The expected sum of what training adds to the rewards, if it adds anything."""
        totals = []
        if self.entropy_weight:
            above, below = self._entropy_totals
            totals += [above, -below]
        if self.units.infeasibility_penalty:
            totals.append(-self.units.infeasibility_penalty * self._squared_infeasibility_to_go())
        if not totals:
            return None
        # `is_finite` says that no infinite one is reached.
        return np.nan_to_num(totals, posinf=0.0, neginf=0.0).sum(axis=0)

    def _squared_infeasibility_to_go(self) -> Floats:
        evaluation, controller = self.evaluation, self.controller
        everywhere = Visits.of(evaluation, np.ones(evaluation.excess.shape, dtype=np.int64))
        draws = range(_PENALTY_DRAWS if evaluation.is_random else 1)
        squares = [
            everywhere.apply(controller, controller.ask(*everywhere.states)).infeasibility ** 2
            for _ in draws
        ]
        return evaluation.chain.total(np.mean(squares, axis=0).reshape(evaluation.excess.shape))
