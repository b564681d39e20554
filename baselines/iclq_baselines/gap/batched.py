"""The estimates of a scalar state from arrays of paths, with the wrappers behind a shortcut."""

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.batched_paths import BatchedPaths
from iclq_baselines.gap.instability import unstable_rate
from iclq_baselines.gap.plain import plain_excess
from iclq_baselines.gap.samplers.sampler import Controls
from iclq_baselines.gap.samplers.scalar_guide import own_values
from iclq_baselines.gap.tilted import ISLANDS, draw_start, tilted_excess
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import SIGNS

_GUIDE_DRAWS = 16  # of a random policy's gain, for each step, regime and side


class BatchedEstimator:
    """Estimates a policy's excess cost from `count` paths."""

    def __init__(
        self, solution: Solution, actor: Actor, count: int, rng: np.random.Generator
    ) -> None:
        self._solution, self._actor, self._count, self._rng = solution, actor, count, rng

    def tilted(self) -> Excess:
        """From tilted paths, guided by the policy's own gains at the starting |x|."""
        solution, actor, rng = self._solution, self._actor, self._rng
        problem = solution.problem
        if not problem.horizon and (rate := unstable_rate(solution, actor, rng)) is not None:
            return Excess(np.inf, growth_rate=rate)
        guide = None if actor.is_recurrent else own_values([solution], self._probe)[0]
        start = draw_start(actor.conventions, ISLANDS, -(-self._count // ISLANDS), rng)
        paths = BatchedPaths(solution, actor, start.regime, start.x, rng, guide)
        paths.floor = start.floor
        return tilted_excess(paths, start.mass, ISLANDS, rng)

    def plain(self, steps: int) -> Excess:
        """From the plain average of the costs of so many steps."""
        starts = self._solution.problem.system.draw_starts(self._count, self._rng)
        return plain_excess(BatchedPaths(self._solution, self._actor, *starts, self._rng), steps)

    def _probe(self, t: int) -> list[Controls]:
        problem = self._solution.problem
        gains = self._actor.gains_at(problem.system.start_size, _GUIDE_DRAWS, t)
        regime, side, _ = np.indices(gains.shape[:3]).reshape(3, -1)
        return [Controls(regime, SIGNS[side], gains.reshape(len(side), -1))]
