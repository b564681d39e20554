"""(A, B) is jointly normal, so y is normal with some mean m and deviation v.

E[y^2; y >= 0] = (m^2 + v^2) Phi(m/v) + m v phi(m/v)
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from iclq_gym.model.arrays import SIGNS, TINY, Bools, Floats
from iclq_gym.model.noise.law import ROUNDING, Law, Mixture

_FAR = 40.0  # deviations past which the normal tail is 0 in float64


@dataclass(frozen=True, eq=False)
class Gaussian(Law):
    centre: Floats  # [1 + n], the mean of (A, B)
    spread: Floats  # [1 + n, rank]; spread spread' is the covariance

    def mixture(self) -> Mixture:
        return Mixture(np.ones(1), self.centre[None], self.spread, np.zeros(1, dtype=np.int64))

    def moments(self, x: Floats, u: Floats) -> Floats:
        m, v = self._mean_and_deviation(x, u)
        return _upper_moment(m[:, None] * SIGNS, v[:, None])[:, None, :]

    def expand(
        self, sign: float, gain: Floats, weights: Floats, gradient: Floats, hessian: Floats | None
    ) -> tuple[float, float]:
        point = np.concatenate([[sign], gain])
        terms = self._terms(point)
        m, loading, v = terms[0], terms[1:], np.linalg.norm(terms[1:])
        ratio = float(_ratio(m, v))
        # On the kink, the steeper side is the safe model.
        above, below = weights[0] if terms.any() else (weights.max(),) * 2
        weight = above * ndtr(ratio) + below * ndtr(-ratio)
        jump = (above - below) * _density(ratio)
        mean_B, spread_B = self.centre[1:], self.spread[1:]
        pull = spread_B @ loading
        gradient[:] = (weight * m + jump * v) * mean_B + weight * pull
        if hessian is not None:
            slope = pull / v if v > 0 else pull  # the gradient of v
            cross = np.outer(mean_B, slope)
            hessian[:] = weight * (np.outer(mean_B, mean_B) + spread_B @ spread_B.T)
            hessian += jump * (cross + cross.T - ratio * np.outer(slope, slope))
        size = (np.abs(point) @ np.hypot(self.centre, np.linalg.norm(self.spread, axis=1))) ** 2
        return float(weight * (m * m + v * v) + jump * m * v), float(weight * size)

    def rows_avoiding(self, sign: float, forbidden: Bools) -> tuple[Floats, Floats]:
        # A normal y avoids a side only if it has no variance.
        rows = SIGNS[forbidden[0], None] * self.centre
        if forbidden.any():
            rows = np.vstack([rows, self.spread.T, -self.spread.T])
        return rows[:, 1:], -sign * rows[:, 0]

    def _mean_and_deviation(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        terms = self._terms(np.column_stack([x, u]))
        return terms[:, 0], np.linalg.norm(terms[:, 1:], axis=1)

    def _terms(self, points: Floats) -> Floats:
        """The mean of y at each (x, u), followed by its loading on each standard normal."""
        columns = np.column_stack([self.centre, self.spread])
        terms = points @ columns
        terms[np.abs(terms) <= ROUNDING * (np.abs(points) @ np.abs(columns))] = 0.0
        return terms


def _density(z: Floats | float) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _ratio(m: Floats, v: Floats | np.floating) -> Floats:
    return m / np.maximum(np.maximum(v, np.abs(m) / _FAR), TINY)


def _upper_moment(m: Floats, v: Floats) -> Floats:
    ratio = _ratio(m, v)
    return np.maximum((m * m + v * v) * ndtr(ratio) + m * v * _density(ratio), 0.0)
