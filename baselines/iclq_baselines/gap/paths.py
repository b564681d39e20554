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


class Step(NamedTuple):
    """One step of every path, per unit of the squared size that it had before the step."""

    cost: Floats
    advantage: Floats
    factor: Floats  # on the path's weight times its squared size


class Paths:
    """States (regime, x) at a common step. Their size is hypot(x, floor).

    With a floor of 0, outcomes are drawn in proportion to V*(next state). A positive floor mixes
    in plain draws, for policies that can incur a cost even where x is near 0.
    """

    def __init__(
        self, solution: Solution, actor: Actor, regime: Ints, x: Floats, rng: np.random.Generator
    ) -> None:
        self.solution, self.actor, self.rng = solution, actor, rng
        self.regime, self.x, self.t, self.floor = regime, x, 0, 0.0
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

    def advance(self, tilted: bool, next_floor: float = 0.0) -> Step:
        solution, row, size = self.solution, self.row, self.size
        stage, following = solution.problem.stage(row), solution.following(row)
        x, u = self.x / size, self.actor.controls(row, self.regime, self.x, size)
        cost = stage.cost(x, u)
        later, total, y = np.empty((3, len(x)))
        regime, tilt = self.regime.copy(), _tilt(following)
        plain_mass = _PLAIN_WEIGHT * (next_floor / size) ** 2 if tilted else np.ones(len(x))
        for present in np.unique(self.regime):
            rows, law = np.flatnonzero(self.regime == present), stage.laws[present]
            moments = law.moments(x[rows], u[rows])
            later[rows] = expected_value(moments, law, following)
            total[rows] = plain_mass[rows] + tilted * expected_value(moments, law, tilt)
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
        if tilted:
            share = (self.x / self.size) ** 2
            factor = total / (share * tilt.ravel()[self.pair] + (1 - share) * _PLAIN_WEIGHT)
        return Step(cost, excess_over(cost + later, least), solution.problem.discount * factor)


def _tilt(values: Floats) -> Floats:
    """The values scaled to at most 1, and lifted so that no pair is left unvisited."""
    largest = values[np.isfinite(values)].max(initial=0.0)
    return np.minimum(values / largest, 1.0) + 0.01 if largest > 0 else np.ones_like(values)


def plain_start(solution: Solution, actor: Actor, count: int, rng: np.random.Generator) -> Paths:
    problem = solution.problem
    regime = rng.choice(problem.regimes, size=count, p=problem.start_regimes)
    return Paths(solution, actor, regime, rng.choice(problem.start_x, size=count), rng)
