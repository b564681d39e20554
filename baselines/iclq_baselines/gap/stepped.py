"""The estimates that step real copies of the user's environment, wrappers and all."""

from typing import Any

import numpy as np

from iclq_baselines.gap.sampled import LEAST_ISLANDS, PILOT_PATHS, SampledEstimator
from iclq_baselines.gap.sampled_paths import SampledPaths
from iclq_baselines.gap.samplers.sampler import Sampler
from iclq_baselines.gap.tilted import DEFAULT_PATHS, Start
from iclq_baselines.gap.trend import Negligible
from iclq_baselines.policies.adapter import Adapter, take_memory
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_baselines.stacks.env_copies import EnvCopies
from iclq_baselines.stacks.stack import Stack
from iclq_gym.errors import NotConverged
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Ints

_WANTED_MARGIN = 0.01  # of the excess
_LEAST_CHOSEN_PATHS = 1024
_MOST_STEPS = 2**18  # over all paths, so very long episodes get as few paths as the pilot
_LEAST_EFFECTIVE_SHARE = 1 / 40  # of the paths; below it the intervals stop covering


class SteppedEstimator(SampledEstimator):
    """Estimates a policy's excess cost from episodes of the stack's copies.

    Args:
        solution: The optimum.
        stack: The environment to copy.
        adapter: The policy.
        count: How many episodes. None lets the pilot run choose, since each one is dear.
        rng: Draws the outcomes, and seeds the copies.
    """

    negligible = Negligible(mass=1e-4, excess=3e-3)  # steps are dear, and the interval is wider

    def __init__(
        self,
        solution: Solution,
        stack: Stack,
        adapter: Adapter,
        count: int | None,
        rng: np.random.Generator,
    ) -> None:
        check_limit("paths", count or 0, "stepped paths")
        super().__init__(solution, stack.conventions, count, rng)
        self._stack, self._adapter, self.width = stack, adapter, stack.width

    def _paths(self, start: Start, guide: Any = None) -> SampledPaths:
        return _SteppedPaths(self._stack, self._adapter, self._sampler, start, self._rng, guide)

    def _count_after(self, pilot: Excess) -> int:
        """Enough for the wanted margin, which shrinks with the square root of their number."""
        wanted = PILOT_PATHS * (pilot.margin / (pilot.mean or 1.0) / _WANTED_MARGIN) ** 2
        affordable = max(_MOST_STEPS // max(pilot.steps, 1), PILOT_PATHS)
        chosen = int(min(np.clip(wanted, _LEAST_CHOSEN_PATHS, DEFAULT_PATHS), affordable))
        return max(self._count or chosen, LEAST_ISLANDS * self.width)

    def _final_run(self, count: int, guide: Any) -> Excess:
        """Raises NotConverged if a few episodes of a wide vector carry nearly all the weight."""
        excess = super()._final_run(count, guide)
        if self.width > 1 and excess.effective_paths < _LEAST_EFFECTIVE_SHARE * count:
            raise NotConverged(
                f"{count:,} episodes of this vector count for only {excess.effective_paths:.0f}, "
                "since its environments cannot be resampled one by one. Pass a single "
                "environment, or a vector of one, inside the same wrappers"
            )
        return excess


class _SteppedPaths(SampledPaths):
    """Paths through copies of the stack, whose simulators the episodes drive."""

    def __init__(
        self,
        stack: Stack,
        adapter: Adapter,
        sampler: Sampler,
        start: Start,
        rng: np.random.Generator,
        guide: Any,
    ) -> None:
        self.width, self._adapter, self._memory = stack.width, adapter, None
        super().__init__(sampler, start, rng, guide)
        self._copies = EnvCopies(stack.template.copy, stack.width, self._episodes, rng)
        self._read_states()  # a wrapper may have stepped while it reset

    def reorder(self, rows: Ints) -> None:
        super().reorder(rows)
        self._copies.reorder(rows)
        self._memory = take_memory(self._memory, rows)

    def _act(self) -> None:
        _, self._memory = self._copies.step_policy(self._adapter, self._memory)
