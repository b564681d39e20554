"""The estimates from a `Sampler`'s paths, however the policy meets them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from iclq_baselines.gap.instability import find_instability
from iclq_baselines.gap.plain import plain_excess
from iclq_baselines.gap.sampled_paths import SampledPaths
from iclq_baselines.gap.samplers import sampler_for
from iclq_baselines.gap.tilted import (
    DEFAULT_PATHS,
    ISLANDS,
    NEGLIGIBLE,
    Start,
    draw_start,
    tilted_excess,
)
from iclq_baselines.policies.batches import round_up
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_gym.envs.conventions import Conventions

PILOT_PATHS = 256
LEAST_ISLANDS, _LEAST_ISLAND_SIZE = 8, 32  # resampling needs some paths to choose from


class SampledEstimator(ABC):
    """Estimates a policy's excess cost.

    Args:
        solution: The optimum.
        conventions: Those of the simulators.
        count: How many paths, or None for the default.
        rng: Draws the outcomes.
    """

    width = 1  # of the paths
    negligible = NEGLIGIBLE

    def __init__(
        self,
        solution: Solution,
        conventions: Conventions,
        count: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._sampler, self._conventions = sampler_for(solution), conventions
        self._count, self._rng = count, rng

    @abstractmethod
    def _paths(self, start: Start, guide: Any = None) -> SampledPaths:
        """New paths, which the policy steers."""

    def _count_after(self, pilot: Excess) -> int:
        """How many paths the estimate takes."""
        return self._count or DEFAULT_PATHS

    def tilted(self) -> Excess:
        """From tilted paths. A pilot run shows where the cost is, and how long they last."""
        if self._conventions.problem.horizon is None:
            infinite = find_instability(self._plain_paths, self.negligible, self._rng)
            if infinite is not None:
                return infinite
        pilot, paths = self._run(min(PILOT_PATHS, self._count or PILOT_PATHS), guide=None)
        if not np.isfinite(pilot.mean):
            return pilot
        return self._final_run(
            self._count_after(pilot), self._sampler.own_values(paths.controls_at)
        )

    def plain(self, steps: int) -> Excess:
        """From the plain average of the costs of so many steps."""
        return plain_excess(self._plain_paths(self._count or DEFAULT_PATHS), steps)

    def _final_run(self, count: int, guide: Any) -> Excess:
        return self._run(count, guide)[0]

    def _run(self, count: int, guide: Any) -> tuple[Excess, SampledPaths]:
        # An island holds whole copies, since the rows of one may share a wrapper's noise.
        islands = int(np.clip(count // max(_LEAST_ISLAND_SIZE, self.width), LEAST_ISLANDS, ISLANDS))
        per_island = round_up(-(-count // islands), self.width)
        start = draw_start(self._conventions, islands, per_island, self._rng)
        # Shuffled, or one environment of a vector would always get the same start.
        rows = self._rng.permuted(np.arange(len(start.x)).reshape(islands, -1), axis=1).ravel()
        paths = self._paths(start._replace(regime=start.regime[rows], x=start.x[rows]), guide)
        return tilted_excess(paths, start.mass, islands, self._rng, self.negligible), paths

    def _plain_paths(self, count: int) -> SampledPaths:
        regime, x = self._conventions.problem.system.draw_starts(count, self._rng)
        return self._paths(Start(regime, x, np.ones(count), floor=0.0))
