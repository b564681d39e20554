"""The law of the matrix F = [A B] of a vector state, so that x' = F (x, u)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_gym.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class MatrixLaw:
    """F is centres[k] + the sum of w[j] spread[j], for a scenario k and standard normal w.

    Each scenario falls on a branch, and the branch gives the next regime's chances.
    """

    probability: Floats  # [scenarios], none of them 0
    centres: Floats  # [scenarios, m, m + n]
    spread: Floats  # [terms, m, m + n]
    branch: Ints  # [scenarios]
    successors: Floats  # [branches, regimes]

    def mean(self) -> Floats:
        """E[F]."""
        return np.tensordot(self.probability, self.centres, 1)

    def next_regimes(self) -> Floats:
        """The probability of each next regime."""
        return self.probability @ self.successors[self.branch]

    @cached_property
    def factors(self) -> Floats:
        """[scenarios + terms, m, m + n]. With `weights`, they give every second moment of F."""
        return np.concatenate([self.centres, self.spread])

    @cached_property
    def weights(self) -> Floats:
        """[factors, regimes]: E[F'PF; next regime j] is the sum of weights[k, j] F[k]' P F[k]."""
        of_scenarios = self.probability[:, None] * self.successors[self.branch]
        return np.vstack([of_scenarios, np.tile(self.next_regimes(), (len(self.spread), 1))])

    def expect(self, P: Floats) -> Floats:
        """E[F' P[next regime] F], as a form in (x, u), for P [regimes, m, m]."""
        width = self.factors.shape[2]
        weighted = np.tensordot(self.weights, P, 1) @ self.factors
        form = self.factors.reshape(-1, width).T @ weighted.reshape(-1, width)
        return (form + form.T) / 2

    def next_moments(self, moment: Floats) -> Floats:
        """E[x_next x_next'; next regime] as [regimes, m, m], from the second moment of (x, u)."""
        return np.tensordot(self.weights.T, self.factors @ moment @ self.factors.swapaxes(1, 2), 1)
