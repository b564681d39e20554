"""The law of the matrix F = [A B] of a vector state, so that x' = F (x, u)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iclq_gym.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class MatrixLaw:
    """F is centres[k] + the sum of w[j] spread[j], for a scenario k and standard normal w.

    Each scenario falls on a branch, and the branch gives the next regime's chances.

    Additive noise is more such terms, each with a single column: that of the last state, which
    stays at 1. They are held apart, since m whole matrices would make a step take m^4 products.
    """

    probability: Floats  # [scenarios], none of them 0
    centres: Floats  # [scenarios, m, m + n]
    spread: Floats  # [terms, m, m + n]
    branch: Ints  # [scenarios]
    successors: Floats  # [branches, regimes]
    additive: Floats | None = None  # [terms, m]

    @property
    def states(self) -> int:
        """The number m."""
        return self.centres.shape[1]

    def mean(self) -> Floats:
        """E[F]."""
        return np.tensordot(self.probability, self.centres, 1)

    def next_regimes(self) -> Floats:
        """The probability of each next regime."""
        return self.probability @ self.successors[self.branch]

    def normal_terms(self) -> Floats:
        """`spread`, and after it the additive terms as whole matrices."""
        if self.additive is None:
            return self.spread
        added = np.zeros((len(self.additive), *self.centres.shape[1:]))
        added[:, :, self.states - 1] = self.additive
        return np.concatenate([self.spread, added])

    @cached_property
    def factors(self) -> Floats:
        """[scenarios + terms, m, m + n]. With `weights`, they give every second moment of F."""
        return np.concatenate([self.centres, self.spread])

    @cached_property
    def weights(self) -> Floats:
        """[factors, regimes]: E[F'PF; next regime j] is the sum of weights[k, j] F[k]' P F[k]."""
        of_scenarios = self.probability[:, None] * self.successors[self.branch]
        return np.vstack([of_scenarios, np.tile(self.next_regimes(), (len(self.spread), 1))])

    def with_additive_terms(self) -> tuple[Floats, Floats]:
        """`factors` and `weights`, with the additive terms among them."""
        whole = self if self.additive is None else replace(self, spread=self.normal_terms())
        return whole.factors, whole.weights

    @cached_property
    def absolute(self) -> "MatrixLaw":
        """With every sign dropped. It gives the size of the terms that cancel in a result."""
        additive = None if self.additive is None else np.abs(self.additive)
        return replace(self.mapped(np.abs), additive=additive)

    def under(self, gain: Floats) -> "MatrixLaw":
        """The law of A + B K, for a gain K [n, m]. It has no controls."""
        return self.mapped(lambda F: F[..., : self.states] + F[..., self.states :] @ gain)

    def mapped(self, change: Callable[[Floats], Floats]) -> "MatrixLaw":
        """With every centre and term of `spread` changed so."""
        return replace(self, centres=change(self.centres), spread=change(self.spread))

    def expect(self, P: Floats) -> Floats:
        """E[F' P[next regime] F], as forms in (x, u), for P [..., regimes, m, m]."""
        *batch, regimes, m, _ = P.shape
        width = self.factors.shape[2]
        reached = (self.weights @ P.reshape(*batch, regimes, m * m)).reshape(*batch, -1, m, m)
        weighted = (reached @ self.factors).reshape(*batch, -1, width)
        form = self.factors.reshape(-1, width).T @ weighted
        form[..., m - 1, m - 1] += self.additive_value(P)
        return (form + form.mT) / 2

    def additive_value(self, P: Floats) -> Floats | float:
        """What additive noise adds to E[x_next' P[next regime] x_next], as [...]."""
        if self.additive is None:
            return 0.0
        return (P * self._additive_covariance).sum(axis=(-2, -1)) @ self.next_regimes()

    def next_moments(self, moment: Floats) -> Floats:
        """E[x_next x_next'; next regime] as [regimes, m, m], from the second moment of (x, u)."""
        m, each = self.states, self.factors @ moment @ self.factors.mT
        moments = (self.weights.T @ each.reshape(len(each), -1)).reshape(-1, m, m)
        if self.additive is not None:
            masses = moment[m - 1, m - 1] * self.next_regimes()
            moments += np.multiply.outer(masses, self._additive_covariance)
        return moments

    def expected_rows(self, roots: Floats) -> Floats:
        """`expect` on square roots: rows in (x, u), from those [regimes, rows, m] of P."""
        factor, successor = np.nonzero(self.weights)
        weighted = np.sqrt(self.weights[factor, successor])[:, None, None] * roots[successor]
        rows = (weighted @ self.factors[factor]).reshape(-1, self.factors.shape[2])
        if self.additive is None:
            return rows
        squares = ((roots @ self.additive.T) ** 2).sum(axis=(1, 2)) @ self.next_regimes()
        return np.vstack([rows, np.sqrt(squares) * np.eye(1, rows.shape[1], self.states - 1)])

    def next_points(self, points: Floats, regime: int) -> Floats:
        """Rows that span the next states in a regime, from rows that are points (x, u)."""
        factors = self.factors[self.weights[:, regime] > 0]
        rows = (points @ factors.mT).reshape(-1, self.states)
        if self.additive is None or not len(factors):
            return rows
        return np.vstack([rows, np.linalg.norm(points[:, self.states - 1]) * self.additive])

    @cached_property
    def _additive_covariance(self) -> Floats:
        assert self.additive is not None
        return self.additive.T @ self.additive
