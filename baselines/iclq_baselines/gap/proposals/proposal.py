"""An importance sampling proposal draws outcomes toward the cost, and says how to undo that.

Throughout, y is the next x and f the next defensive scale, both divided by the present size.
Proposals are compiled, since stepped environments ask for one outcome at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import helper
from iclq_gym.model.arrays import Floats, Ints

LEAST_TILT = 0.01  # of the largest, so that a state of no value is still visited
# A normal term becomes scenarios on an even grid with a random shift. That has no bias, and for a
# smooth score almost no variance. The grid spans 9 deviations each way; 1e-19 lies beyond.
NORMAL_NODES, _SPACING = 24, 0.75


class Controls(NamedTuple):
    """A batch of states with the controls that reached the system, both divided by their size."""

    regime: Any
    x: Floats
    u: Floats


class Sampling(NamedTuple):
    """How outcomes are drawn: in proportion to probability * score^power.

    A score is about the tilt's value of the next state. A power of 0 draws from the law itself, and
    one above 1 only searches for large states: its weights mean nothing.
    """

    tilt: Floats  # a row for the state after each step; the last row serves all later steps
    power: int
    least_share: float = 0.0  # of the draws, for each cell that can be reached


class Draw(NamedTuple):
    """An outcome for each state of a batch."""

    regime: Any
    y: Floats  # [batch, m]
    factor: Floats  # (|y|^2 + f^2), times the law's density over the proposal's
    twist: Floats  # about the next state's cost to come, for each unit of its squared size

    @classmethod
    def empty(cls, regime: Ints, states: int) -> "Draw":
        """Arrays for a kernel to fill in. The regimes start as the present ones."""
        count = len(regime)
        return cls(regime.copy(), np.zeros((count, states)), np.zeros(count), np.empty(count))


class Proposal(ABC):
    """Draws the outcomes of one kind of system.

    Any positive tilt leaves an estimate unbiased. The nearer it is to the policy's own values, the
    smaller is the error.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        # Numba is slow to take a named tuple, so kernels get a plain one and name it again.
        self._table: tuple[Any, ...] = tuple(solution.problem.system.table)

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
    def draw(
        self, t: Ints, at: Controls, f: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Draw:
        """The outcomes at the steps t [batch]. The arrays are in C order."""

    def _after_each_step(self, values: Floats) -> Floats:
        return values[1:] if self.solution.problem.horizon else values


@helper(inline=True)
def normal_node(node: int, shift: float) -> tuple[float, float]:
    """A standard normal's value at a node of that grid, and the chance that it stands for."""
    normal = (node + shift - NORMAL_NODES / 2) * _SPACING
    return normal, _SPACING * np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)


@helper()
def pick(weights: Floats, uniform: float) -> int:
    """An index in proportion to the weights; never one of weight 0, unless all are."""
    left, picked = uniform * total_of(weights), 0
    for index in range(len(weights)):
        if weights[index] > 0:
            picked, left = index, left - weights[index]
            if left < 0:
                break
    return picked


@helper()
def raise_rare_shares(shares: Floats, least_share: float) -> float:
    """Raise each positive share, in place, to that share of their sum. Return the new sum."""
    least = least_share * total_of(shares)
    for index in range(len(shares)):
        if 0 < shares[index] < least:
            shares[index] = least
    return total_of(shares)


@helper(reorders=True)
def total_of(values: Floats) -> float:
    """Their sum."""
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@helper()
def step_of(running_total: Floats, index: int, first: int) -> float:
    """One probability, from running totals that start at `first`."""
    return running_total[index] - (running_total[index - 1] if index > first else 0.0)


@helper()
def power_of(base: float, power: int) -> float:
    """Several times quicker than a call of pow."""
    result = 1.0
    for _ in range(power):
        result *= base
    return result
