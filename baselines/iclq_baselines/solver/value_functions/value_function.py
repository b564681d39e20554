"""What a solution must offer an estimator, whatever its kind of system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.growth import Bracket
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.problem import Problem


class Charge(NamedTuple):
    """What a batch of controls costs now, and what it adds to the expected cost."""

    cost: Floats  # [batch]
    advantage: Floats  # [batch, terms], which sum to Q* - V*
    cell: Ints  # [batch, terms]: where each term falls in a breakdown, as a flat index of `cells`


@dataclass(frozen=True, eq=False)
class ValueFunction(ABC):
    """The optimum of one kind of system. Its fields are those of a `Solution`.

    Methods take a batch of states at one step t, which is 0 for an infinite horizon, and feasible
    controls. They check nothing.
    """

    problem: Problem
    values: Any
    gains: Any
    kkt_residual: float

    @classmethod
    @abstractmethod
    def solve(cls, problem: Problem, backend: str) -> Self:
        """The optimum, by the backend "daqp" or "cvxpy"."""

    @classmethod
    @abstractmethod
    def least_growth(cls, problem: Problem) -> Bracket:
        """Bounds on the least factor by which a feasible policy multiplies E[x^2] a step."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The expected cost from the start."""

    @property
    @abstractmethod
    def cell_axes(self) -> dict[str, int]:
        """The name and the length of each axis of one step's row in a breakdown, in order."""

    @abstractmethod
    def value(self, t: int, regime: Ints, x: Floats) -> Floats:
        """V* [batch]; t may be the horizon."""

    @abstractmethod
    def cost_after(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        """Q* [batch]."""

    @abstractmethod
    def charge(self, t: int, regime: Ints, x: Floats, u: Floats) -> Charge:
        """The step cost and the advantage."""

    @abstractmethod
    def excess_of(self, gains: Any) -> Excess:
        """The exact excess cost of feasible gains, which are shaped as the optimal ones."""

    @abstractmethod
    def bellman_residual(self) -> float:
        """The worst relative difference between a value and what its own gain costs."""

    @abstractmethod
    def certify(self) -> None:
        """Raise NotConverged if the optimum is in doubt, though each step's residuals are small."""

    @abstractmethod
    def growth_rate(self) -> float:
        """The factor on E[x^2] a step under the optimal policy of an infinite horizon."""

    @abstractmethod
    def difference_from(self, other: Self) -> float:
        """The largest relative difference from another solver's values."""

    @property
    def cost_bounds(self) -> tuple[float, float]:
        """Bounds on the true optimum. Advantages and excesses are taken over the lower one."""
        return self.cost, self.cost

    @property
    def beliefs(self) -> Floats:
        """The belief [rows, regimes] in each row of its tables, if they are laid out so."""
        raise AttributeError("beliefs: only the solution of hidden regimes has them")

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of one step's row in a breakdown."""
        return tuple(self.cell_axes.values())

    @property
    def breakdown_axes(self) -> tuple[str, ...]:
        """The names of all a breakdown's axes."""
        return ("step", *self.cell_axes)

    def next_values(self, t: int) -> Any:
        """The discounted values one step later."""
        return self.problem.discount * self.values[t + 1 if self.problem.horizon else 0]
