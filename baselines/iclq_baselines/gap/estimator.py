"""Estimates a policy's excess cost from paths, for any kind of system and of controller."""

from collections.abc import Callable
from typing import Any

import numpy as np

from iclq_baselines.gap.instability import find_instability
from iclq_baselines.gap.islands import ISLANDS, OnVisits, draw_start, margin_of_mean, sum_advantages
from iclq_baselines.gap.paths import Paths, PathVisits, Start
from iclq_baselines.gap.proposals.proposal import Controls, Proposal
from iclq_baselines.gap.trend import Negligible
from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.policies.batches import groups_of, round_up
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_baselines.wrapped_envs.controllers import Controller
from iclq_gym.errors import NotConverged
from iclq_gym.limits import check_limit

_DEFAULT_PATHS, _PILOT_PATHS = 4096, 256
_LEAST_ISLANDS, _LEAST_ISLAND_SIZE = 8, 32  # resampling needs some paths to choose from
_NEGLIGIBLE = Negligible(weight=1e-8, excess=1e-4)
_PILOT_STEPS = 16  # of an infinite horizon, unless the pilot has to show how long paths last
_REMEMBERED_NUMBERS = 2**22  # of the pilot's visits
_INFINITE_COST = 1e290

# Stepping real environments is dear. So the pilot chooses how many paths, and they stop sooner.
_NEGLIGIBLE_IF_STEPPED = Negligible(weight=1e-4, excess=3e-3)
_WANTED_MARGIN = 0.01  # of the excess
_LEAST_CHOSEN_PATHS = 1024
_MOST_STEPS = 2**18  # over all paths, so very long episodes get as few paths as the pilot
_LEAST_EFFECTIVE_SHARE = 1 / 40  # of the paths; below it the intervals stop covering


class Estimator:
    """The estimates of one policy.

    Args:
        solution: The optimum.
        controller: The policy, behind its wrappers.
        count: How many paths, or None for the default.
        rng: Draws all chance.
    """

    def __init__(
        self,
        solution: Solution,
        controller: Controller,
        count: int | None,
        rng: np.random.Generator,
    ) -> None:
        problem, self._is_stepped = solution.problem, controller.is_stepped
        if self._is_stepped:
            check_limit("paths", count or 0, "stepped paths")
        elif not problem.system.is_scalar:
            check_limit(
                "paths", (count or 0) * (problem.states + problem.controls), "stored numbers"
            )
        self._problem = problem
        self._proposal: Proposal = resolve(kind_of(problem).proposal)(solution)
        self._controller, self._count, self._rng = controller, count, rng
        self._negligible = _NEGLIGIBLE_IF_STEPPED if self._is_stepped else _NEGLIGIBLE

    def tilted(self) -> Excess:
        """By importance sampling. A pilot run shows the policy's own values, which then guide it.

        Raises:
            NotConverged: If the cost does not settle, or a few paths carry nearly all the weight.
        """
        if (unstable := self.instability()) is not None:
            return unstable
        record, width = _Record(), self._controller.width
        pilot_paths = min(_PILOT_PATHS, self._count or _PILOT_PATHS)
        pilot = self._run(pilot_paths, None, record.add, None if self._is_stepped else _PILOT_STEPS)
        if not (np.isfinite(pilot.mean) and pilot.steps):  # it takes none from x = 0
            return pilot
        count = self._count or (_count_after(pilot) if self._is_stepped else _DEFAULT_PATHS)
        count = max(count, _LEAST_ISLANDS * width)
        guide = self._proposal.own_values(record.by_step(self._problem.horizon))
        excess = self._run(count, guide)
        if width > 1 and excess.effective_paths < _LEAST_EFFECTIVE_SHARE * count:
            raise NotConverged(
                f"{count:,} episodes of this vector env count for only "
                f"{excess.effective_paths:.0f}, since its environments cannot be resampled one by "
                "one. Pass a single environment, or a vector of one, inside the same wrappers"
            )
        return excess

    def plain(self) -> Excess:
        """The plain average of costs. It misses heavy tails, and is here for comparison."""
        if (steps := self._problem.horizon) is None:  # it runs for as long as cost is found
            if not np.isfinite((tilted := self.tilted()).mean):
                return tilted
            steps = tilted.steps
        paths = self._plain_paths(self._count or _DEFAULT_PATHS)
        weight, costs = paths.size**2, np.zeros(len(paths.t))
        while paths.steps < steps:
            visits, factor = paths.step_plain()
            costs += times_or_zero(weight, paths.costs(visits))
            weight = times_or_zero(weight, factor)
        if self._problem.horizon:
            terminal = paths.solution.value_function.value(steps, paths.regime, paths.unit_x)
            costs += times_or_zero(weight, terminal)
        if not costs.max() < _INFINITE_COST:
            return Excess(np.inf)
        return Excess(costs.mean() - paths.solution.cost_bounds[0], margin_of_mean(costs))

    def instability(self) -> Excess | None:
        """An infinite excess if the horizon is infinite and the policy unstable; otherwise None."""
        if self._problem.horizon:
            return None
        return find_instability(
            self._problem, self._controller, self._plain_paths, self._negligible, self._rng
        )

    def _run(
        self,
        count: int,
        guide: Any,
        on_visits: OnVisits | None = None,
        most_steps: int | None = None,
    ) -> Excess:
        # An island holds whole copies, since the rows of one may share a wrapper's noise.
        width, rng = self._controller.width, self._rng
        islands = int(np.clip(count // max(_LEAST_ISLAND_SIZE, width), _LEAST_ISLANDS, ISLANDS))
        per_island = round_up(-(-count // islands), width)
        start, weight = draw_start(self._controller.env_options, islands, per_island, rng)
        paths = Paths(self._proposal, self._controller, start, rng, guide)
        return sum_advantages(paths, weight, islands, rng, self._negligible, on_visits, most_steps)

    def _plain_paths(self, count: int) -> Paths:
        count = round_up(count, self._controller.width)
        start = Start(*self._problem.system.draw_starts(count, self._rng))
        return Paths(self._proposal, self._controller, start, self._rng)


class _Record:
    """The earliest visits of a pilot run."""

    def __init__(self) -> None:
        self._visits: list[PathVisits] = []
        self._numbers = 0

    def add(self, visits: PathVisits) -> None:
        if self._numbers < _REMEMBERED_NUMBERS:
            self._visits.append(visits)
            self._numbers += visits.x.size + visits.u.size

    def by_step(self, horizon: int | None) -> Callable[[int], Controls]:
        """The controls at a step. All steps of an infinite horizon count as step 0."""
        visits = PathVisits.join(self._visits)
        steps = visits.t * bool(horizon)
        rows = {int(steps[group[0]]): group for group in groups_of(steps)}
        return lambda t: visits.controls(rows.get(t, slice(0)))


def _count_after(pilot: Excess) -> int:
    """Enough paths for the wanted margin, which shrinks with the square root of their number."""
    wanted = _PILOT_PATHS * (pilot.margin / (pilot.mean or 1.0) / _WANTED_MARGIN) ** 2
    affordable = max(_MOST_STEPS // max(pilot.steps, 1), _PILOT_PATHS)
    return int(min(np.clip(wanted, _LEAST_CHOSEN_PATHS, _DEFAULT_PATHS), affordable))
