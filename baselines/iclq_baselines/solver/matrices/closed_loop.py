"""What a linear policy does: its value solves P = c + discount L P, linear in the entries of P."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from iclq_baselines.solver.certificate import LEAST_JUDGED
from iclq_baselines.solver.closed_loop import MARGIN
from iclq_baselines.solver.matrices import krylov
from iclq_baselines.solver.matrices.loop_operator import LoopOperator
from iclq_baselines.solver.matrices.stein import Stein, contracting_coordinates
from iclq_baselines.solver.matrices.step import root_of, with_state
from iclq_baselines.solver.matrices.subspaces import Subspace
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem

# The dense matrix is quicker up to this many entries of P, times the cube root of the regimes.
_FEW_ENTRIES = 280
_MOST_DENSE_ENTRIES = 4096  # up to here it also takes over where an iteration is slow to settle
_HIGHEST_PEAK = 1e3  # a sum loses about so many times its rounding, beyond that of a normal loop
_ABOVE_RADIUS = 1.01  # the rate at which a loop is conditioned for its radius, over a first one
_LARGEST_CHANGE = 1e120  # of coordinates, so that its square stays within float64


class Sum(NamedTuple):
    """A packed sum, and what its last pass changed."""

    total: Floats
    correction: Floats


class MatrixLoop:
    """The loop under u = K x, for forms that see only some directions of the state.

    Its vectors are packed as its `operator` packs them. Its methods raise NotConverged if a loop is
    too large for the dense matrix, and the iteration does not settle either.

    Args:
        system: The system.
        gains: K as [regimes, n, m].
        subspace: The directions.
    """

    def __init__(self, system: MatrixSystem, gains: Floats, subspace: Subspace) -> None:
        self._system, self._gains = system, gains
        self.operator = LoopOperator(system, gains, subspace)
        few = min(_FEW_ENTRIES * np.cbrt(len(gains)), _MOST_DENSE_ENTRIES)
        self._is_dense = self.operator.size <= few
        self._solvers: dict[float, krylov.KrylovSolver | _DenseSolver | None] = {}
        self._steins: dict[float, Stein | None] = {}

    def conditioned(self, factor: float) -> "MatrixLoop":
        """This loop; or the same in other coordinates, if its sums here would lose many digits.

        They would where large entries cancel for many steps, as in a companion form.
        """
        loop, stein = self.operator, self._stein(factor)
        is_spoilt = stein is None and factor * loop.mean_radius < 1  # by rounding alone
        if not (is_spoilt or (stein is not None and stein.peak > _HIGHEST_PEAK)):
            return self
        with np.errstate(over="ignore", invalid="ignore"):
            change = contracting_coordinates(np.sqrt(factor) * loop.mean_moves, loop.subspace.units)
        if not np.abs(change).max() < _LARGEST_CHANGE:
            return self
        return MatrixLoop(self._system, self._gains, loop.subspace.changed(*change))

    @property
    def c(self) -> Floats:
        """The packed step cost."""
        seen = self._system.cost_root @ with_state(self._gains) @ self.operator.subspace.to_state
        return self.operator.pack(seen.mT @ seen)

    def roots(self, packed: Floats) -> Floats:
        """The roots [regimes, m, m] in x of a packed form that is positive semidefinite."""
        forms = self.operator.unpack(packed)
        return np.array([root_of(form) for form in forms]) @ self.operator.subspace.from_state

    def step(self, packed: Floats, forward: bool = False) -> Floats:
        """L times a value, or forward its transpose times moments."""
        if not self._is_dense:
            return self.operator.apply(packed, forward)
        return packed @ self.operator.matrix if forward else self.operator.matrix @ packed

    def spectral_radius(self) -> float:
        """The factor on E[x^2] a step, in the long run."""
        if self.operator.is_its_mean:
            return self.operator.mean_radius
        if not (radius := self._radius_in_own_coordinates()):
            return radius
        better = self.conditioned(1 / (_ABOVE_RADIUS * radius))
        return radius if better is self else better._radius_in_own_coordinates()

    def summation(
        self,
        source: Floats,
        factor: float,
        forward: bool = False,
        start: Floats | None = None,
        passes: int = 2,
    ) -> Sum:
        """Source + factor L source + (factor L)^2 source + ..., if that converges.

        Each pass corrects the last, or `start`, by its residual. A second one makes the small
        entries as accurate as the large ones.
        """
        total = start
        with np.errstate(all="ignore"):
            for _ in range(passes):
                left = 0.0 if total is None else factor * self.step(total, forward) - total
                correction = self._solve(source + left, factor, forward)
                total = correction if total is None else total + correction
        assert total is not None
        return Sum(total, correction)

    def relative_change(self, values: Sum) -> float:
        """The largest correction of a coordinate's value, as a share of that value."""
        on_diagonal = self.operator.on_diagonal
        sizes = np.maximum(np.abs(values.total), LEAST_JUDGED * self.operator.identity)
        return float((np.abs(values.correction[on_diagonal]) / sizes[on_diagonal]).max(initial=0.0))

    def stability_margin(self, discount: float) -> float:
        """About 1 - discount * radius, and 0 unless the sum is proved to converge.

        The proof is Lyapunov's: the sum of a positive definite source is positive definite. A first
        sum gives the source its units. Eigenvalues would not do: repeated ones are inaccurate.
        """
        on_diagonal = self.operator.on_diagonal
        first = self.summation(self.operator.identity, discount, passes=1).total
        if not (first[on_diagonal] > 0).all():
            return 0.0
        units = np.where(on_diagonal, first, 0.0)
        summed = self.summation(units, discount, passes=1).total
        if not np.isfinite(summed).all():
            return 0.0
        try:
            forms = self.operator.unpack(summed)
            for form, rank in zip(forms, self.operator.subspace.ranks, strict=True):
                np.linalg.cholesky(form[:rank, :rank])
        except np.linalg.LinAlgError:
            return 0.0
        margin = float((units[on_diagonal] / summed[on_diagonal]).min(initial=1.0))
        return margin if margin > MARGIN else 0.0

    def _radius_in_own_coordinates(self) -> float:
        if not self._is_dense:
            try:
                return krylov.spectral_radius(self.operator)
            except krylov.OutOfSteps as failure:
                self._turn_dense(failure)
        return float(np.abs(np.linalg.eigvals(self.operator.matrix)).max(initial=0.0))

    def _solve(self, source: Floats, factor: float, forward: bool) -> Floats:
        """(1 - factor L)^-1 source; or NaN if even the loop's mean part has no sum."""
        if not len(source):
            return source
        if factor not in self._solvers:
            self._solvers = {factor: self._solver(factor)}
        solver = self._solvers[factor]
        try:
            return np.full(len(source), np.nan) if solver is None else solver(source, forward)
        except krylov.OutOfSteps as failure:
            self._turn_dense(failure)
            return self._solve(source, factor, forward)

    def _solver(self, factor: float) -> "krylov.KrylovSolver | _DenseSolver | None":
        if (stein := self._stein(factor)) is None:
            return None
        kind = _DenseSolver if self._is_dense else krylov.KrylovSolver
        return kind(self.operator, factor, stein)

    def _stein(self, factor: float) -> Stein | None:
        if factor not in self._steins:
            F, units = np.sqrt(factor) * self.operator.mean_moves, self.operator.subspace.units
            self._steins = {factor: Stein.of(F, units)}
        return self._steins[factor]

    def _turn_dense(self, failure: krylov.OutOfSteps) -> None:
        if self.operator.size > _MOST_DENSE_ENTRIES:
            raise failure
        self._is_dense, self._solvers = True, {}


class _DenseSolver:
    """By the LU factors of the dense matrix. Their pivots depend on units, so it is scaled."""

    def __init__(self, loop: LoopOperator, factor: float, stein: Stein) -> None:
        self._units = loop.entry_units(stein.units)
        balanced = np.eye(loop.size) - factor / self._units[:, None] * loop.matrix * self._units
        *self._factors, _ = dgetrf(balanced)  # a singular matrix gives a sum that is not finite

    def __call__(self, source: Floats, forward: bool) -> Floats:
        units = 1 / self._units if forward else self._units
        return units * dgetrs(*self._factors, source / units, trans=forward)[0]
