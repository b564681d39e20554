"""What an estimator needs of a batch of paths, however they are simulated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of

SIZE_RANGE = 1e100  # |x| is kept within this factor of 1, far past what any observation shows
_RARE_PATHS = 8  # how many paths go to a cell, however rare it is,
_RARE_SHARE = 0.1  # as long as that takes no more than this share of them


class Visits(NamedTuple):
    """The states at which paths were given a control, with what that control added to the cost."""

    path: Ints  # [visits]
    t: Ints
    cell: Ints  # [visits, terms], as in a Charge
    advantage: Floats


class Step(NamedTuple):
    """What followed from one action of the policy on each path, per unit of the path's mass.

    A path's mass is its importance weight, times the discount so far, times its squared size.
    """

    visits: Visits  # one for each path, unless a wrapper repeats actions
    cost: Floats
    factor: Floats  # on the mass


class Paths(ABC):
    """States (regime, x) that a policy steers. The size of a state is hypot(|x|, floor).

    A positive floor keeps paths near x = 0 in play, for policies that can incur a cost there.
    """

    solution: Solution
    regime: Ints
    x: Floats
    t: int  # the steps that every path has taken
    floor: float
    priority: Floats  # the tilt toward each path's present state: its cost to come per unit of mass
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
    def size(self) -> Floats:
        """hypot(|x|, floor), but never 0."""
        return np.maximum(np.hypot(size_of(self.x), self.floor), 1 / SIZE_RANGE)


def least_share(paths: int, cells: int) -> float:
    """The share of the paths that is sent to each cell that can be reached, however rare.

    A learner is often at its worst where it seldom was. Without these paths that cost would be
    missed, and the interval would not show it.
    """
    return min(_RARE_PATHS / paths, _RARE_SHARE / cells)
