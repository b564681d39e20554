"""Batches of simulated paths, drawn from the law itself or tilted toward where the cost is."""

from typing import NamedTuple

import numpy as np

from iclq_baselines.closed_loop import weigh
from iclq_baselines.gap.actor import Actor
from iclq_baselines.solution import Solution, excess_over, expected_value
from iclq_gym.arrays import Floats, Ints
from iclq_gym.noise.law import pick

_RANGE = 1e100  # |x| is kept within this factor of 1, far past what any observation shows
_PLAIN_WEIGHT = 0.5
_RARE_PATHS = 8


class Step(NamedTuple):
    """One step of every path, per unit of the squared size that it had before the step."""

    cost: Floats
    advantage: Floats
    factor: Floats  # on the path's weight times its squared size


class Paths:
    """States (regime, x) at a common step. Their size is hypot(x, floor).

    With a floor of 0, outcomes are drawn in proportion to the next state's value. A positive floor
    mixes in plain draws, for policies that can incur a cost even where x is near 0.
    """

    def __init__(
        self, solution: Solution, actor: Actor, regime: Ints, x: Floats, rng: np.random.Generator
    ) -> None:
        self.solution, self.actor, self.rng = solution, actor, rng
        self.regime, self.x, self.t, self.floor = regime, x, 0, 0.0
        self.guide = solution.values  # what the tilt follows
        self.tilt = np.ones((solution.problem.regimes, 2))  # of the last tilted step
        actor.forget()

    @property
    def row(self) -> int:
        """This step's row in the solution's tables."""
        return self.t if self.solution.problem.horizon else 0

    @property
    def pair(self) -> Ints:
        return 2 * self.regime + (self.x < 0)

    @property
    def size(self) -> Floats:
        return np.maximum(np.hypot(self.x, self.floor), 1 / _RANGE)

    def reorder(self, rows: Ints) -> None:
        self.regime, self.x = self.regime[rows], self.x[rows]
        self.actor.reorder(rows)

    def advance(self, mass: Floats | None = None, next_floor: float = 0.0) -> Step:
        """Draw from the law itself; or tilted, given each path's weight times its squared size."""
        solution, row, size = self.solution, self.row, self.size
        stage, following = solution.problem.stage(row), solution.following(row)
        x, u = self.x / size, self.actor.controls(row, self.regime, self.x, size)
        groups = [(np.flatnonzero(self.regime == k), stage.laws[k]) for k in np.unique(self.regime)]
        moments = [law.moments(x[rows], u[rows]) for rows, law in groups]
        tilt, plain_mass = np.zeros_like(following), np.ones(len(x))
        if mass is not None:
            tilt = _tilt(self.guide[min(row + 1, len(self.guide) - 1)])
            plain_mass = _PLAIN_WEIGHT * (next_floor / size) ** 2
            flows = [
                law.successors.T @ np.tensordot(mass[rows] / mass.max(), each, 1)
                for (rows, law), each in zip(groups, moments, strict=True)
            ]
            tilt = self.tilt = tilt * _boost(np.sum(flows, axis=0) * tilt, len(x))

        cost, regime = stage.cost(x, u), self.regime.copy()
        later, total, y = np.empty((3, len(x)))
        for (rows, law), each in zip(groups, moments, strict=True):
            later[rows] = expected_value(each, law, following)
            total[rows] = plain_mass[rows] + expected_value(each, law, tilt)
            is_plain = self.rng.random(len(rows)) * total[rows] <= plain_mass[rows]
            if (chosen := rows[is_plain]).size:
                y[chosen], branch = law.draw(x[chosen], u[chosen], self.rng)
                regime[chosen] = pick(law.successors[branch], self.rng)
            if (chosen := rows[~is_plain]).size:
                weights = law.successors @ tilt
                y[chosen], branch = law.draw_tilted(x[chosen], u[chosen], weights, self.rng)
                by_side = tilt.T[(y[chosen] < 0).astype(int)]
                regime[chosen] = pick(law.successors[branch] * by_side, self.rng)
        least = weigh(x**2, solution.values[row].ravel()[self.pair])
        self.regime, self.floor, self.t = regime, next_floor, self.t + 1
        self.x = np.sign(y) * np.abs(y * size).clip(1 / _RANGE, _RANGE)
        factor = y**2
        if mass is not None:
            share = (self.x / self.size) ** 2
            factor = total / (share * tilt.ravel()[self.pair] + (1 - share) * _PLAIN_WEIGHT)
        return Step(cost, excess_over(cost + later, least), solution.problem.discount * factor)


def _boost(flow: Floats, count: int) -> Floats:
    """Factors on the tilt that send a few paths to each pair, however rare.

    A learner is often at its worst where it seldom was. Without these paths that cost would be
    missed, and the interval would not show it.
    """
    least = flow.sum() * min(_RARE_PATHS / count, 0.1 / flow.size)
    return np.where(flow > 0, least / np.maximum(flow, least / 1e12 + 1e-300), 1.0).clip(1.0)


def _tilt(values: Floats) -> Floats:
    """The values scaled to at most 1, and lifted so that no pair is left unvisited."""
    largest = values[np.isfinite(values)].max(initial=0.0)
    return np.minimum(values / largest, 1.0) + 0.01 if largest > 0 else np.ones_like(values)


def plain_start(solution: Solution, actor: Actor, count: int, rng: np.random.Generator) -> Paths:
    problem = solution.problem
    regime = rng.choice(problem.regimes, size=count, p=problem.start_regimes)
    return Paths(solution, actor, regime, rng.choice(problem.start_x, size=count), rng)
