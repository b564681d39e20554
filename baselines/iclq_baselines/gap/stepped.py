"""The estimates that step real copies of the user's environment, wrappers and all."""

import numpy as np

from iclq_baselines.gap.instability import never_settles
from iclq_baselines.gap.plain import plain_excess
from iclq_baselines.gap.result import Excess
from iclq_baselines.gap.stepped_paths import Controls, SteppedPaths
from iclq_baselines.gap.tilted import (
    DEFAULT_PATHS,
    GUIDE_DRAWS,
    ISLANDS,
    draw_start,
    own_values,
    tilted_excess,
)
from iclq_baselines.gap.trend import Negligible
from iclq_baselines.policies.adapter import Adapter
from iclq_baselines.policies.batches import round_up
from iclq_baselines.solver.solution import Solution
from iclq_baselines.stacks.stack import Stack
from iclq_gym.errors import NotConverged
from iclq_gym.limits import BLOW_UP, LIMITS, check_limit
from iclq_gym.model.arrays import Floats

_PILOT_PATHS = 256
_WANTED_MARGIN = 0.01  # of the excess
_LEAST_CHOSEN_PATHS = 1024
_MOST_STEPS = 2**18  # over all paths, so very long episodes get as few paths as the pilot
_LEAST_ISLANDS, _LEAST_ISLAND_SIZE = 8, 32  # resampling needs some paths to choose from
_NEGLIGIBLE = Negligible(mass=1e-4, excess=3e-3)  # steps are dear, and the interval is wider anyway
_SETTLING_PROBES, _OUTWARD_PROBES = 128, 32
_OUTWARD_PATIENCE = 32  # steps without a larger |x| before the search gives up
_LEAST_EFFECTIVE_SHARE = 1 / 40  # of the paths; below it the intervals stop covering


class SteppedEstimator:
    """Estimates a policy's excess cost from episodes of the stack's copies.

    Args:
        solution: The optimum.
        stack: The environment to copy.
        adapter: The policy.
        count: How many episodes. None lets a pilot run choose, since each one is dear.
        rng: Draws the outcomes.
    """

    def __init__(
        self,
        solution: Solution,
        stack: Stack,
        adapter: Adapter,
        count: int | None,
        rng: np.random.Generator,
    ) -> None:
        check_limit("paths", count or 0, "stepped paths")
        self._solution, self._stack, self._adapter = solution, stack, adapter
        self._count, self._rng = count, rng

    def tilted(self) -> Excess:
        """From tilted episodes. A pilot run shows where the cost is, and how long they last.

        Raises:
            NotConverged: If a few episodes of a wide vector carry nearly all the weight.
        """
        if self._solution.problem.horizon is None and (infinite := self._find_instability()):
            return infinite
        pilot, controls = self._run(min(_PILOT_PATHS, self._count or _PILOT_PATHS), guide=None)
        if not np.isfinite(pilot.mean):
            return pilot
        count = max(self._count or _count_after(pilot), _LEAST_ISLANDS * self._stack.width)
        excess, _ = self._run(count, self._guide(controls))
        if self._stack.width > 1 and excess.effective_paths < _LEAST_EFFECTIVE_SHARE * count:
            raise NotConverged(
                f"{count:,} episodes of this vector count for only {excess.effective_paths:.0f}, "
                "since its environments cannot be resampled one by one. Pass a single "
                "environment, or a vector of one, inside the same wrappers"
            )
        return excess

    def plain(self, steps: int) -> Excess:
        """From the plain average of the costs of so many steps."""
        return plain_excess(self._plain_paths(self._count or DEFAULT_PATHS), steps)

    def _run(self, count: int, guide: Floats | None) -> tuple[Excess, list[Controls]]:
        # An island holds whole copies, since the rows of one may share a wrapper's noise.
        width = self._stack.width
        islands = int(np.clip(count // max(_LEAST_ISLAND_SIZE, width), _LEAST_ISLANDS, ISLANDS))
        per_island = round_up(-(-count // islands), width)
        start = draw_start(self._stack.conventions, islands, per_island, self._rng)
        # Shuffled, or one environment of a vector would always get the same start.
        rows = self._rng.permuted(np.arange(len(start.x)).reshape(islands, -1), axis=1).ravel()
        paths = SteppedPaths(
            self._solution,
            self._stack,
            self._adapter,
            start.regime[rows],
            start.x[rows],
            self._rng,
            guide,
            start.floor,
        )
        return tilted_excess(paths, start.mass, islands, self._rng, _NEGLIGIBLE), paths.controls

    def _guide(self, controls: list[Controls]) -> Floats | None:
        """The values of a policy that draws its gains from those of the pilot."""
        if not controls:
            return None
        t, pair, u = (np.concatenate(column) for column in zip(*controls, strict=True))

        def gains_at(step: int) -> Floats:
            optimal = self._solution.gains[step]
            gains = optimal.reshape(-1, 1, optimal.shape[-1]).repeat(GUIDE_DRAWS, axis=1)
            rows = np.flatnonzero(t == step)
            for visited in np.unique(pair[rows]):
                gains[visited] = u[self._rng.choice(rows[pair[rows] == visited], GUIDE_DRAWS)]
            return gains.reshape(*optimal.shape[:2], GUIDE_DRAWS, -1)

        return own_values(self._solution, gains_at)

    def _plain_paths(self, count: int) -> SteppedPaths:
        starts = self._solution.problem.system.draw_starts(count, self._rng)
        return SteppedPaths(self._solution, self._stack, self._adapter, *starts, self._rng)

    def _find_instability(self) -> Excess | None:
        """An infinite excess if x can reach a size where it is unstable, or never settles."""
        paths = self._plain_paths(_OUTWARD_PROBES)
        record, idle_steps = 0.0, 0
        while idle_steps < _OUTWARD_PATIENCE and paths.t < LIMITS["steps"] and record < BLOW_UP**2:
            paths.advance_outward()
            largest = np.abs(paths.x).max()
            record, idle_steps = (largest, 0) if largest > record else (record, idle_steps + 1)
        is_far = np.abs(paths.x) > BLOW_UP
        if is_far.any():
            from_afar = tilted_excess(
                paths, is_far.astype(np.float64), _LEAST_ISLANDS, self._rng, _NEGLIGIBLE
            )
            if not np.isfinite(from_afar.mean):
                return from_afar
        if self._solution.problem.discount == 1 and never_settles(
            self._plain_paths(_SETTLING_PROBES)
        ):
            return Excess(np.inf, growth_rate=1.0)
        return None


def _count_after(pilot: Excess) -> int:
    """Enough paths for the wanted margin, which shrinks with the square root of their number."""
    wanted = _PILOT_PATHS * (pilot.margin / (pilot.mean or 1.0) / _WANTED_MARGIN) ** 2
    affordable = max(_MOST_STEPS // max(pilot.steps, 1), _PILOT_PATHS)
    return int(min(np.clip(wanted, _LEAST_CHOSEN_PATHS, DEFAULT_PATHS), affordable))
