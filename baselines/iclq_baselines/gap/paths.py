"""What an estimator needs of a batch of paths, however they are simulated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import Floats, Ints

SIZE_RANGE = 1e100  # |x| is kept within this factor of 1, far past what any observation shows
_RARE_PATHS = 8  # how many paths go to a pair, however rare it is,
_RARE_SHARE = 0.1  # as long as that takes no more than this share of them
_LEAST_TILT = 0.01  # so that a pair of no value is still visited


class Visits(NamedTuple):
    """The states at which paths were given a control, with what that control added to the cost."""

    path: Ints
    t: Ints
    pair: Ints  # 2 * regime + side
    advantage: Floats  # Q* - V*


class Step(NamedTuple):
    """What followed from one action of the policy on each path, per unit of the path's mass.

    A path's mass is its importance weight, times the discount so far, times its squared size.
    """

    visits: Visits  # one for each path, unless a wrapper repeats actions
    cost: Floats
    factor: Floats  # on the mass


class Paths(ABC):
    """States (regime, x) that a policy steers. The size of a state is hypot(x, floor).

    A positive floor keeps paths near x = 0 in play, for policies that can incur a cost there.
    """

    solution: Solution
    regime: Ints
    x: Floats
    t: int  # the steps that every path has taken
    floor: float
    priority: Floats  # the tilt toward each path's present pair: its cost to come per unit of mass
    width = 1  # how many paths in a row can only be resampled together

    @abstractmethod
    def advance_plain(self) -> Step:
        """Take a step with outcomes drawn from the law itself."""

    @abstractmethod
    def advance_tilted(self, mass: Floats, next_floor: float) -> Step:
        """Take a step with outcomes drawn in proportion to probability times the next value."""

    @abstractmethod
    def reorder(self, rows: Ints) -> None:
        """Replace the paths by those at these rows, memory and all."""

    @property
    def is_finished(self) -> bool:
        """Whether every path has reached the horizon."""
        return self.t == self.solution.problem.horizon

    @property
    def pair(self) -> Ints:
        """2 * regime + side."""
        return 2 * self.regime + (self.x < 0)

    @property
    def size(self) -> Floats:
        """hypot(x, floor), but never 0."""
        return np.maximum(np.hypot(self.x, self.floor), 1 / SIZE_RANGE)


def tilt_toward(values: Floats) -> Floats:
    """Values [regime, side] scaled to at most 1, and lifted so that no pair is left unvisited."""
    largest = values[np.isfinite(values)].max(initial=0.0)
    return np.minimum(values / largest, 1.0) + _LEAST_TILT if largest > 0 else np.ones_like(values)


def least_share(paths: int, pairs: int) -> float:
    """The share of the paths that is sent to each pair that can be reached, however rare.

    A learner is often at its worst where it seldom was. Without these paths that cost would be
    missed, and the interval would not show it.
    """
    return min(_RARE_PATHS / paths, _RARE_SHARE / pairs)
