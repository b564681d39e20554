"""States of a grid, listed for evaluating networks on them."""

from typing import NamedTuple

import numpy as np

from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch, groups_of
from iclq_baselines.wrapped_envs.controllers import Applied, BatchedController
from iclq_gym.model.arrays import SIGNS, Floats, Ints


class Visits(NamedTuple):
    """A batch of the grid's states, among which one may stand several times in a row."""

    cell: Ints  # flat over [row, regime, side, node]
    t: Ints
    regime: Ints
    x: Floats

    @classmethod
    def of(cls, evaluation: Evaluation, counts: Ints) -> "Visits":
        """Each state as often as `counts` [row, regime, side, node] says."""
        cell = np.repeat(np.arange(counts.size), counts.ravel())
        t, regime, side, node = np.unravel_index(cell, counts.shape)
        return cls(cell, t, regime, SIGNS[side] * evaluation.grid.sizes[node])

    @property
    def states(self) -> tuple[Ints, Ints, Floats]:
        """(t, regime, x)."""
        return self.t, self.regime, self.x

    def repeated(self, times: int) -> "Visits":
        """Each visit so many times in a row."""
        return Visits(*(np.repeat(each, times) for each in self))  # type: ignore[arg-type]

    def apply(self, controller: BatchedController, actions: Batch) -> Applied:
        """What the environment makes of the policy's actions, one for each visit."""
        count = len(self.x)
        controls, infeasibility = np.empty((count, controller.problem.controls)), np.empty(count)
        for rows in groups_of(self.t):
            applied = controller.apply(self.t[rows[0]], self.x[rows], batches.take(actions, rows))
            controls[rows], infeasibility[rows] = applied
        return Applied(controls, infeasibility)


def allot(importance: Floats, total: int, rng: np.random.Generator) -> Ints:
    """Share out `total` by importance. Each count is rounded up or down, without bias."""
    running = np.cumsum(importance.ravel())
    reached = np.floor(total * running / running[-1] + rng.random()).astype(np.int64)
    return np.diff(reached, prepend=0).reshape(importance.shape)
