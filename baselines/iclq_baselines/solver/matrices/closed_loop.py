"""What a linear policy does: P = c + discount L P', linear over the entries of each regime's P."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

from iclq_baselines.solver.closed_loop import MARGIN
from iclq_baselines.solver.matrices.step import root_of, with_state
from iclq_baselines.solver.matrices.subspaces import ranks
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem


class MatrixLoop:
    """The loop under u = K x, for forms that see only some directions of the state.

    Forms [regimes, m, m] are packed into vectors: the upper triangle of each, in the coordinates of
    its subspace, weighted so that a dot product is the trace of a product. So L takes a value one
    step back, and its transpose takes E[x x'; regime] one step on.

    Args:
        system: The system.
        gains: K as [regimes, n, m].
        bases: The directions, as `subspaces` gives them.
    """

    def __init__(self, system: MatrixSystem, gains: Floats, bases: Floats) -> None:
        self._system, self._gains, self._bases = system, gains, bases
        self._ranks = ranks(bases)
        # Each entry of a packed vector has a regime, a row and a column.
        row, column = np.triu_indices(system.states)
        self.regime_of, entry = np.nonzero(column < self._ranks[:, None])
        self._row, self._column = row[entry], column[entry]
        self._weight = np.where(self._row == self._column, 1.0, np.sqrt(2))

    @cached_property
    def L(self) -> Floats:
        """From the packed P one step later to the packed E[x_next' P x_next]."""
        L, states = np.empty((len(self._row),) * 2), self._system.states
        later, c, d = self.regime_of, self._row, self._column
        for regime, law in enumerate(self._system.laws):
            moves = law.factors @ with_state(self._gains[regime]) @ self._bases[regime].T
            seen = np.sqrt(law.weights.T)[..., None, None] * (self._bases[:, None] @ moves)
            flat = seen.reshape(*seen.shape[:2], -1)
            products = (flat.swapaxes(1, 2) @ flat).reshape(-1, *(states,) * 4)
            own = self.regime_of == regime
            a, b = self._row[own, None], self._column[own, None]
            both_ways = products[later, c, a, d, b] + products[later, d, a, c, b]
            L[own] = self._weight[own, None] * both_ways * self._weight / 2
        return L

    @property
    def c(self) -> Floats:
        """The packed step cost."""
        return self.pack(step_costs(self._system, self._gains))

    @property
    def identity(self) -> Floats:
        """The packed squared size of the part of x that is seen."""
        return (self._row == self._column).astype(np.float64)

    def pack(self, forms: Floats) -> Floats:
        """The vector of forms [regimes, m, m]."""
        seen = self._bases @ forms @ self._bases.swapaxes(1, 2)
        return self._weight * seen[self.regime_of, self._row, self._column]

    def roots(self, packed: Floats) -> Floats:
        """The roots [regimes, m, m] of a packed form that is positive semidefinite."""
        return np.array([root_of(form) for form in self._unpack(packed)]) @ self._bases

    def spectral_radius(self) -> float:
        """The factor on E[x^2] a step, in the long run."""
        return float(np.abs(np.linalg.eigvals(self.L)).max(initial=0.0))

    def summation(self, factor: float, forward: bool = False) -> Callable[[Floats], Floats]:
        """The map from a packed s to s + factor L s + (factor L)^2 s + ..., if that converges."""
        system = np.eye(len(self.L)) - factor * (self.L.T if forward else self.L)
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            factors = lu_factor(system, check_finite=False)

        def total(source: Floats) -> Floats:
            with np.errstate(all="ignore"):
                first = lu_solve(factors, source, check_finite=False)
                # One refinement makes the small entries as accurate as the large ones.
                return first + lu_solve(factors, source - system @ first, check_finite=False)

        return total

    def stability_margin(self, discount: float) -> float:
        """About 1 - discount * radius, and 0 unless the sum is proved to converge.

        The proof is Lyapunov's: the sum of a positive definite source is positive definite. A first
        sum gives the source its units. Eigenvalues would not do: repeated ones are inaccurate.
        """
        total, on_diagonal = self.summation(discount), self._row == self._column
        units = np.where(on_diagonal, total(self.identity), 0.0)
        summed = total(units)
        if not (np.isfinite(summed).all() and (units[on_diagonal] > 0).all()):
            return 0.0
        try:
            for form, rank in zip(self._unpack(summed), self._ranks, strict=True):
                np.linalg.cholesky(form[:rank, :rank])
        except np.linalg.LinAlgError:
            return 0.0
        margin = float((units[on_diagonal] / summed[on_diagonal]).min(initial=1.0))
        return margin if margin > MARGIN else 0.0

    def _unpack(self, packed: Floats) -> Floats:
        forms = np.zeros(self._bases.shape)
        forms[self.regime_of, self._row, self._column] = packed / self._weight
        forms[self.regime_of, self._column, self._row] = packed / self._weight
        return forms


def step_costs(system: MatrixSystem, gains: Floats) -> Floats:
    """The step cost under u = K x, as a form [regimes, m, m] in x."""
    roots = np.array([system.cost_root @ with_state(gain) for gain in gains])
    return roots.swapaxes(1, 2) @ roots
