"""The step cost u'Ru + 2 x S'u + q x^2."""

from dataclasses import dataclass, field

import numpy as np

from iclq_gym.model.arrays import Floats, frozen

COST_ROUNDING = 4e-15  # of the terms in a cost, which may cancel


@dataclass(frozen=True, eq=False)
class Cost:
    R: Floats
    S: Floats
    q: float
    matrix: Floats = field(init=False, repr=False)  # the cost as a quadratic form in (x, u)

    def __post_init__(self) -> None:
        matrix = np.empty((len(self.S) + 1,) * 2)
        matrix[0, 0], matrix[0, 1:], matrix[1:, 0], matrix[1:, 1:] = self.q, self.S, self.S, self.R
        object.__setattr__(self, "matrix", frozen((matrix + matrix.T) / 2))

    def __call__(self, x: Floats, u: Floats) -> Floats:
        """The cost of x [batch] and u [batch, n]; exactly 0 where it cancels to rounding."""
        cost = ((u @ self.R) * u).sum(axis=-1) + 2 * x * (u @ self.S) + self.q * x**2
        terms = u**2 @ self.R.diagonal() + self.q * x**2
        return np.where(cost > 2 * COST_ROUNDING * terms, cost, 0.0)
