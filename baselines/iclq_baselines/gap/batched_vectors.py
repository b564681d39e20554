"""The estimates of a vector state from arrays of paths, with the wrappers behind a shortcut."""

from typing import Any

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.sampled import SampledEstimator
from iclq_baselines.gap.sampled_paths import SampledPaths
from iclq_baselines.gap.samplers.sampler import Sampler
from iclq_baselines.gap.tilted import Start
from iclq_baselines.solver.solution import Solution
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Ints


class BatchedVectorEstimator(SampledEstimator):
    """Estimates a policy's excess cost from `count` paths."""

    def __init__(
        self, solution: Solution, actor: Actor, count: int, rng: np.random.Generator
    ) -> None:
        check_limit(
            "paths", count * (actor.problem.states + actor.problem.controls), "stored numbers"
        )
        super().__init__(solution, actor.conventions, count, rng)
        self._actor = actor

    def _paths(self, start: Start, guide: Any = None) -> SampledPaths:
        return _ActorPaths(self._actor, self._sampler, start, self._rng, guide)


class _ActorPaths(SampledPaths):
    def __init__(
        self, actor: Actor, sampler: Sampler, start: Start, rng: np.random.Generator, guide: Any
    ) -> None:
        super().__init__(sampler, start, rng, guide)
        self._actor = actor
        actor.forget()

    def reorder(self, rows: Ints) -> None:
        super().reorder(rows)
        self._actor.reorder(rows)

    def _act(self) -> None:
        episodes, step = self._episodes, self.t if self.solution.problem.horizon else 0
        actions = self._actor.ask(np.full(len(self.x), step), episodes.regime, episodes.x)
        episodes.advance(
            slice(0, len(self.x)), self._actor.apply(step, episodes.x, actions).controls
        )
