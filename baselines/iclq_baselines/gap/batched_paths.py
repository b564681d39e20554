"""Paths of a scalar state that are simulated as arrays, with the policy behind a shortcut.

Its laws draw whole batches at once, which for many scenarios is quicker than a `Sampler`.
"""

from typing import NamedTuple

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.paths import SIZE_RANGE, Paths, Step, Visits, least_share
from iclq_baselines.gap.samplers.scalar_guide import tilt_toward
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.excess import excess_over
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.value_functions.scalar import expected_value
from iclq_gym.model.arrays import TINY, Floats, Ints
from iclq_gym.model.noise.law import Law, pick

_PLAIN_WEIGHT = 0.5  # the tilt toward the floor's part of a size, beside tilts of about 1
_LARGEST_BOOST = 1e12


class _Group(NamedTuple):
    """The paths in one regime, with their x and u divided by their size."""

    rows: Ints
    law: Law
    x: Floats
    u: Floats
    moments: Floats  # E[y^2; branch, side]


class BatchedPaths(Paths):
    """Paths at a common step. Throughout, y is the next x divided by the present size.

    Args:
        solution: The optimum, for the advantages.
        actor: The policy.
        regime: The starting regimes [paths].
        x: The starting states [paths].
        rng: Draws the outcomes.
        guide: The values [t, regime, side] that the tilt follows; by default the optimal ones.
    """

    def __init__(
        self,
        solution: Solution,
        actor: Actor,
        regime: Ints,
        x: Floats,
        rng: np.random.Generator,
        guide: Floats | None = None,
    ) -> None:
        self.solution, self._actor, self._rng = solution, actor, rng
        self.regime, self.x, self.t, self.floor = regime, x, 0, 0.0
        self._guide = solution.values if guide is None else guide
        self.priority = np.ones(len(x))
        actor.forget()

    def advance_plain(self) -> Step:
        """Draw y from the law itself, so that the mass is multiplied by discount * y^2."""
        groups = self._act()
        visits, cost = self._charge(groups)
        y, regime = np.empty(len(self.x)), self.regime.copy()
        for group in groups:
            y[group.rows], regime[group.rows] = group.law.draw(group.x, group.u, self._rng)
        self._move(y, regime, 0.0)
        return Step(visits, cost, self.solution.problem.discount * y**2)

    def advance_tilted(self, mass: Floats, next_floor: float) -> Step:
        """Draw y with a density of p(y) score(y) / E[score].

        Here score = tilt[next pair] y^2 + _PLAIN_WEIGHT f^2, where f is the next floor divided by
        the present size. The importance weight is E[score] / score, and the squared size grows
        by y^2 + f^2, so the mass is multiplied by discount * E[score] (y^2 + f^2) / score.
        """
        groups = self._act()
        visits, cost = self._charge(groups)
        tilt = self._tilt(groups, mass)
        plain_score = _PLAIN_WEIGHT * (next_floor / self.size) ** 2
        mean_score, y = np.empty((2, len(self.x)))
        regime = self.regime.copy()
        for rows, law, x, u, moments in groups:
            mean_score[rows] = plain_score[rows] + expected_value(moments, law, tilt)
            is_plain = self._rng.random(len(rows)) * mean_score[rows] <= plain_score[rows]
            if (chosen := rows[is_plain]).size:
                y[chosen], regime[chosen] = law.draw(x[is_plain], u[is_plain], self._rng)
            if (chosen := rows[~is_plain]).size:
                y[chosen], regime[chosen] = self._draw_tilted(law, x[~is_plain], u[~is_plain], tilt)
        self._move(y, regime, next_floor)
        self.priority, share_of_x = tilt.ravel()[self.pair], (self.x / self.size) ** 2
        factor = mean_score / (share_of_x * self.priority + (1 - share_of_x) * _PLAIN_WEIGHT)
        return Step(visits, cost, self.solution.problem.discount * factor)

    def reorder(self, rows: Ints) -> None:
        self.regime, self.x, self.priority = self.regime[rows], self.x[rows], self.priority[rows]
        self._actor.reorder(rows)

    @property
    def pair(self) -> Ints:
        """2 * regime + side."""
        return 2 * self.regime + (self.x < 0)

    @property
    def _row(self) -> int:
        """This step's row in the solution's tables."""
        return self.t if self.solution.problem.horizon else 0

    def _act(self) -> list[_Group]:
        size, stage = self.size, self.solution.problem.stage(self._row)
        x, u = self.x / size, self._actor.controls(self._row, self.regime, self.x, size)
        groups = []
        for regime in np.unique(self.regime):
            rows, law = np.flatnonzero(self.regime == regime), stage.laws[regime]
            groups.append(_Group(rows, law, x[rows], u[rows], law.moments(x[rows], u[rows])))
        return groups

    def _charge(self, groups: list[_Group]) -> tuple[Visits, Floats]:
        solution, row, count = self.solution, self._row, len(self.x)
        cost, later = np.empty((2, count))
        for rows, law, x, u, moments in groups:
            cost[rows] = solution.problem.stage(row).cost(x, u)
            later[rows] = expected_value(moments, law, solution.next_values(row))
        least = times_or_zero((self.x / self.size) ** 2, solution.values[row].ravel()[self.pair])
        advantage = excess_over(cost + later, least)
        path, t = np.arange(count), np.full(count, self.t)
        return Visits(path, t, self.pair[:, None], advantage[:, None]), cost

    def _tilt(self, groups: list[_Group], mass: Floats) -> Floats:
        """The guide's next values [regime, side], raised for pairs that few paths would reach."""
        tilt = tilt_toward(self._guide[min(self._row + 1, len(self._guide) - 1)])
        flows = [
            group.law.successors.T @ np.tensordot(mass[group.rows] / mass.max(), group.moments, 1)
            for group in groups
        ]
        flow = np.sum(flows, axis=0) * tilt
        least = flow.sum() * least_share(len(mass), flow.size)
        boost = np.where(flow > 0, least / np.maximum(flow, least / _LARGEST_BOOST + TINY), 1.0)
        return tilt * boost.clip(1.0)

    def _draw_tilted(self, law: Law, x: Floats, u: Floats, tilt: Floats) -> tuple[Floats, Ints]:
        y, branch = law.draw_tilted(x, u, law.successors @ tilt, self._rng)
        return y, pick(law.successors[branch] * tilt.T[(y < 0).astype(int)], self._rng)

    def _move(self, y: Floats, regime: Ints, next_floor: float) -> None:
        self.x = np.sign(y) * np.abs(y * self.size).clip(1 / SIZE_RANGE, SIZE_RANGE)
        self.regime, self.floor, self.t = regime, next_floor, self.t + 1
