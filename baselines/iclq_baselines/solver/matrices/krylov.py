"""Sums and the spectral radius of a large loop, in a time that grows as m^3.

L is its mean part, whose sum S is that of Stein's equation, plus a rest N of noise and switches:

    (1 - L)^-1 = (1 - S N)^-1 S

S holds the slow modes, so Krylov's methods need few steps for S N, and would need many for L.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gcrotmk

from iclq_baselines.solver.matrices.loop_operator import LoopOperator
from iclq_baselines.solver.matrices.stein import Stein
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Floats

_GMRES_TOLERANCE = 1e-6  # relative; each pass on the residual gives as many digits more
_ENTRIES_A_STEP = 6  # with a step for so many entries, GMRES takes as long as a dense solve
_MOST_STEPS = 1500
_GMRES_VECTORS = 30  # between restarts, over which GCROT keeps what it found of the slow modes
_ARNOLDI_VECTORS = 10
_RADIUS_TOLERANCE = 1e-9  # relative
_LOOSEST = 1e-3  # of the tolerances on the way there
_NEAR_THE_ROOT = 0.5  # further from 1, a radius only steers the search
_DEFINITE_SHARE = 0.1  # of the identity, in the start of each search
_FIRST_DISTANCE = 0.01  # of a trial rate from the mean part's radius, or that share of it
_LONGEST_STRIDE = 7.0  # in the logarithm of a trial rate's distance from the mean part's radius
_OVERSHOOT = 1.2  # of a stride, so that the root is soon passed
_LARGEST_PRODUCT = 1e100  # ARPACK must be able to square it
_CAUSE = "noise or switches of regime keep very many of its modes about equally slow"
_NO_RATE = f"the closed loop's growth rate did not converge, since {_CAUSE}"
_NO_COST = (
    f"the closed loop's cost did not converge, since {_CAUSE}. Lower the discount, or use a finite "
    "horizon"
)


class OutOfSteps(NotConverged):
    """An iteration did not settle in the steps that it has."""


class KrylovSolver:
    """Solves (1 - factor L) total = source, or the same with the transpose of L, by GMRES."""

    def __init__(self, loop: LoopOperator, factor: float, stein: Stein) -> None:
        self._loop, self._factor, self._stein = loop, factor, stein
        self._units = loop.entry_units(stein.units)

    def __call__(self, source: Floats, forward: bool) -> Floats:
        loop, units = self._loop, 1 / self._units if forward else self._units

        def mean_sum(scaled: Floats) -> Floats:
            return loop.pack(self._stein.total(loop.unpack(scaled * units), forward))

        def product(scaled: Floats) -> Floats:
            total = mean_sum(scaled)
            return (total - self._factor * loop.apply(total, forward)) / units

        scaled, failed = gcrotmk(
            LinearOperator((loop.size, loop.size), product, dtype=np.float64),
            source / units,
            rtol=_GMRES_TOLERANCE,
            m=_GMRES_VECTORS,
            maxiter=1 + _most_steps(loop) // _GMRES_VECTORS,
        )
        if failed:
            raise OutOfSteps(_NO_COST)
        return mean_sum(scaled)


def spectral_radius(loop: LoopOperator) -> float:
    """The rate at which S N has the radius 1, once L is divided by it; or the mean part's radius.

    Raises:
        OutOfSteps: If Arnoldi's iteration does not settle.
    """
    from scipy.optimize import brentq  # slow to import

    least = loop.mean_radius
    unit, log_radius_at = least or 1.0, _log_radius_of_rest(loop)

    def tolerance(log_distance: float) -> float:
        """Of the distance. The nearer the rate is to the least, the fewer digits of that count."""
        return min(_RADIUS_TOLERANCE * (1 + np.exp(-log_distance)), _LOOSEST)

    @cache
    def excess(log_distance: float) -> float:
        """It falls about as fast as the argument rises."""
        return log_radius_at(least + unit * np.exp(log_distance), tolerance(log_distance))

    def stride(log_distance: float) -> float:
        return _OVERSHOOT * excess(log_distance) + np.copysign(_LOOSEST, excess(log_distance))

    at = np.log(_FIRST_DISTANCE * max(unit, 1.0) / unit)
    while excess(at) * excess(beyond := at + stride(at)) > 0:
        if (at := beyond) < np.log(_RADIUS_TOLERANCE):
            return least
    root = brentq(excess, at, beyond, xtol=tolerance(max(at, beyond)))
    return least + unit * float(np.exp(root))


def _log_radius_of_rest(loop: LoopOperator) -> Callable[[float, float], float]:
    """The logarithm of the radius of S N, cut to a stride, from a trial rate and a tolerance."""
    fastest = np.zeros(loop.size)

    def log_radius(rate: float, tolerance: float) -> float:
        nonlocal fastest
        if (stein := Stein.of(loop.mean_moves / np.sqrt(rate), loop.subspace.units)) is None:
            return _LONGEST_STRIDE
        units = loop.entry_units(stein.units)

        def shifted(scaled: Floats) -> Floats:
            """1 + S N, for a tolerance that means something where the radius is 0."""
            with np.errstate(over="ignore", invalid="ignore"):
                form = scaled * units
                rest = loop.pack(stein.total(loop.unpack(loop.apply(form) / rate - form))) / units
            if not np.abs(rest).max() < _LARGEST_PRODUCT:
                raise OverflowError
            return 2 * scaled + rest

        try:
            [root], vectors = eigs(
                LinearOperator((loop.size, loop.size), shifted, dtype=np.float64),
                k=1,
                which="LR",
                # A definite start has a part along the fastest form, which the last one may lack.
                v0=fastest + _DEFINITE_SHARE * loop.on_diagonal,
                ncv=_ARNOLDI_VECTORS,
                tol=tolerance,
                maxiter=1 + _most_steps(loop) // _ARNOLDI_VECTORS,
            )
        except OverflowError:  # the rate is far too low
            return _LONGEST_STRIDE
        except ArpackError:
            raise OutOfSteps(_NO_RATE) from None
        # The radius is a real eigenvalue. Where it is near 1, another one must not stand in for it.
        radius = root - 1
        if abs(radius.imag) > _LOOSEST and abs(radius - 1) < _NEAR_THE_ROOT:
            raise OutOfSteps(_NO_RATE)
        fastest = vectors[:, 0].real * np.sign(vectors[loop.on_diagonal, 0].real.sum())
        limit = np.exp(_LONGEST_STRIDE)
        return float(np.log(np.clip(radius.real, 1 / limit, limit)))

    return log_radius


def _most_steps(loop: LoopOperator) -> int:
    return min(-(-loop.size // _ENTRIES_A_STEP), _MOST_STEPS)
