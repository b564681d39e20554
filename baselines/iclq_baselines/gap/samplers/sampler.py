"""What an estimator needs to draw outcomes toward the cost, and to undo that by weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import Floats, Ints

LEAST_TILT = 0.01  # of the largest, so that a state of no value is still visited


class Controls(NamedTuple):
    """A batch of states with the controls that reached the system, both divided by their size."""

    regime: Ints
    x: Floats
    u: Floats


class Sampling(NamedTuple):
    """How outcomes are drawn: in proportion to probability * score^power.

    A score is about the tilt's value of the next state. A power of 0 draws from the law itself, and
    one above 1 only searches for large states: its weights mean nothing.
    """

    tilt: Floats  # a row for the state after each step; the last row serves all later steps
    power: int
    least_share: float  # of the draws, for each cell that can be reached
    next_floor: float
    discount: float


class Sampler(ABC):
    """Draws the outcomes of one kind of system.

    Any positive tilt leaves an estimate unbiased. The nearer it is to the policy's own values, the
    smaller is the error.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    @abstractmethod
    def own_values(self, controls_at: Callable[[int], Controls]) -> Any:
        """Roughly the values of a policy, from some of its controls at each step.

        They are shaped as the optimal ones, which stand in where the controls show nothing, or the
        policy's would be infinite.
        """

    @abstractmethod
    def tilt_toward(self, values: Any) -> Floats:
        """The tilt for values that are shaped as the optimal ones."""

    @abstractmethod
    def even_tilt(self) -> Floats:
        """The tilt toward the size of the state."""

    @abstractmethod
    def advance(
        self,
        states: tuple[Any, ...],
        sampling: tuple[Any, ...],
        first: int,
        controls: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Advance the paths from `first` on, in place, under their controls [batch, n].

        `states` and `sampling` are the fields of PathStates and of Sampling, since Numba is slow to
        take a named tuple. The result has a row for each path that was not finished: its visit.
        """

    def _after_each_step(self, values: Floats) -> Floats:
        return values[1:] if self.solution.problem.horizon else values
