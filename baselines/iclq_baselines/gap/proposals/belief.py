"""What the proposals of hidden regimes share. Outcomes are drawn from the belief.

An outcome has the score tilt[side of y] * (y^2 + f^2)^power, and is drawn in proportion to that
times its chance. So paths know no true regime, and their rows keep the one that they started with.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from iclq_baselines.gap.proposals.proposal import Controls, Proposal
from iclq_baselines.gap.proposals.scalar_values import tilt_toward
from iclq_baselines.solver.bellman import OVERFLOW
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.belief import BeliefSystem

_LEAST_SQUARES = 1e-12  # in units of the squared size: less on a side shows nothing of it


class BeliefProposal(Proposal):
    """A tilt is [t, side]. Resampling makes up for its not following the belief."""

    def own_values(self, controls_at: Callable[[int], Controls]) -> Floats:
        """As [t, 1, side], whatever the belief."""
        problem = self.solution.problem
        system: BeliefSystem[Any] = BeliefSystem.of(problem.system)
        values = self.solution.values.mean(axis=1, keepdims=True)
        for t in reversed(range(problem.steps)):
            (rows, x, u), stage = controls_at(t), system.shown.stage(t)
            by_regime = [law.moments(x, u)[:, 0] @ values[t + 1, 0] for law in stage.laws]
            later = (rows[:, system.belief_columns].T * by_regime).sum(axis=0)
            costs = stage.cost(x, u) + problem.discount * later
            squares, totals = (np.bincount(x < 0, each, 2) for each in (x**2, costs))
            is_seen = squares > _LEAST_SQUARES
            values[t, 0, is_seen] = np.minimum(totals[is_seen] / squares[is_seen], OVERFLOW)
        return values

    def tilt_toward(self, values: Floats) -> Floats:
        return np.array([tilt_toward(row) for row in values[1:].mean(axis=1)])

    def even_tilt(self) -> Floats:
        return np.ones((1, 2))
