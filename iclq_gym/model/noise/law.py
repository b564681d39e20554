"""What the environment, the solvers and the gap need of a noise law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iclq_gym.model.arrays import Bools, Floats, Ints, frozen
from iclq_gym.model.noise.matrix_law import MatrixLaw

ONE_REGIME = frozen([[1.0]])  # the successors of a law that is independent over time
ROUNDING = 1e-13  # y counts as 0 when it is this small beside the terms that cancel in it


class Mixture(NamedTuple):
    """(A, B) is centres[k] + spread z with the given probability, for standard normal z."""

    probability: Floats  # [components]
    centres: Floats  # [components, 1 + n]
    spread: Floats  # [1 + n, rank]
    branch: Ints  # [components]


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """Each draw of (A, B) falls on a branch, and the branch gives the next regime's chances.

    Throughout, y = A x + B u. Batches are x [batch] and u [batch, n], and `weights`
    [branches, 2] is the value of y^2 on each branch and side.
    """

    successors: Floats  # [branches, regimes]

    @abstractmethod
    def mixture(self) -> Mixture:
        """The law in the form that the environment samples from."""

    @abstractmethod
    def moments(self, x: Floats, u: Floats) -> Floats:
        """E[y^2; branch, side of y], as [batch, branches, 2]."""

    @abstractmethod
    def expand(
        self, sign: float, gain: Floats, weights: Floats, gradient: Floats, hessian: Floats | None
    ) -> tuple[float, float]:
        """E[weight y^2] at x = sign, and its size were nothing to cancel in y.

        Half its gradient in the gain, and half its Hessian, are written to the arrays given.
        """

    @abstractmethod
    def rows_avoiding(self, sign: float, forbidden: Bools) -> tuple[Floats, Floats]:
        """(H, d) of the gains for which y never lands on a forbidden [branch, side]."""

    @cached_property
    def as_matrices(self) -> MatrixLaw:
        """The same law, with (A, B) as a matrix of one row."""
        probability, centres, spread, branch = self.mixture()
        return MatrixLaw(probability, centres[:, None], spread.T[:, None], branch, self.successors)

    def draw(self, x: Floats, u: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Y and the next regime, drawn from the law itself."""
        probability, centres, spread, branch = self.mixture()
        point = np.column_stack([x, u])
        drawn = rng.choice(len(probability), size=len(x), p=probability)
        deviation = np.hypot.reduce(point @ spread, axis=1)
        y = (centres[drawn] * point).sum(axis=1) + deviation * rng.standard_normal(len(x))
        return y, pick(self.successors[branch[drawn]], rng)

    def mean(self) -> Floats:
        """E[(A, B)]."""
        probability, centres, _, _ = self.mixture()
        return probability @ centres

    def second_moment(self, weights: Floats | None = None) -> Floats:
        """E[weight (A, B)(A, B)'], with one weight for each branch."""
        probability, centres, spread, branch = self.mixture()
        mass = probability if weights is None else probability * weights[branch]
        return (centres.T * mass) @ centres + mass.sum() * spread @ spread.T

    def next_regimes(self) -> Floats:
        """The probability of each next regime."""
        probability, _, _, branch = self.mixture()
        return np.bincount(branch, probability, len(self.successors)) @ self.successors


def pick(chances: Floats, rng: np.random.Generator) -> Ints:
    """One column for each row, in proportion to the row's entries."""
    if chances.shape[1] == 1:
        return np.zeros(len(chances), dtype=np.int64)
    running = chances.cumsum(axis=1)
    level = (1 - rng.random(len(chances))) * running[:, -1]
    return (running < level[:, None]).sum(axis=1)
