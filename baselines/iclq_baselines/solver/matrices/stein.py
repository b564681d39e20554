"""Stein's equation X = source + F'XF, which is that of a loop without noise, summed by doubling.

    X = (1 + F'.F) (1 + F^2'.F^2) (1 + F^4'.F^4) ... source

It takes only products of matrices, so its rounding is the same in any units.
"""

from typing import NamedTuple

import numpy as np

from iclq_gym.model.arrays import Floats

_MOST_DOUBLINGS = 48  # enough for a loop within 1e-13 of instability
_NEGLIGIBLE = 1e-6  # of the sum: what a later power would add is left to whoever refines it


class Stein(NamedTuple):
    """The sum for each regime's F [regimes, m, m]."""

    powers: list[Floats]  # F, F^2, F^4, ...
    units: Floats  # [regimes, m]: those of a sum, in which F is well scaled

    @classmethod
    def of(cls, F: Floats, units: Floats) -> "Stein | None":
        """None if the sum does not converge. The units [regimes, m] need only be rough."""
        powers: list[Floats] = []
        total = units[:, :, None] ** 2 * np.eye(F.shape[-1])
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_MOST_DOUBLINGS):
                units = np.sqrt(total.diagonal(axis1=1, axis2=2))
                left = ((units[:, :, None] * F / units[:, None, :]) ** 2).sum()
                if left < _NEGLIGIBLE:
                    return cls(powers, units)
                if not np.isfinite(left):
                    break
                powers.append(F)
                total, F = total + F.mT @ total @ F, F @ F
        return None

    @property
    def peak(self) -> float:
        """The largest squared entry of any power, in those units."""
        scale = self.units[:, :, None] / self.units[:, None, :]
        return max((float(np.abs(scale * power).max()) ** 2 for power in self.powers), default=0.0)

    def total(self, source: Floats, forward: bool = False) -> Floats:
        """X; or forward, the sum of F^k source F^k'."""
        for power in self.powers:
            F = power.mT if forward else power
            source = source + F.mT @ source @ F
        return source


def contracting_coordinates(F: Floats, units: Floats) -> tuple[Floats, Floats]:
    """T and its inverse [regimes, m, m], for which a stable F becomes a contraction T F T^-1.

    T is the Cholesky factor of the sum. Each doubling works in the coordinates found so far, where
    the power is small. Like the sum, the result follows any change of units.
    """
    identity = np.eye(F.shape[-1])
    T, inverse = units[:, :, None] * identity, identity / units[:, :, None]
    power = T @ F @ inverse
    for _ in range(_MOST_DOUBLINGS):
        if not _NEGLIGIBLE < (power**2).sum() < np.inf:
            break
        root = np.linalg.qr(np.hstack([np.broadcast_to(identity, F.shape), power]), mode="r")
        undone = np.linalg.inv(root)
        T, inverse, power = root @ T, inverse @ undone, root @ power @ undone
        power = power @ power
    return T, inverse
