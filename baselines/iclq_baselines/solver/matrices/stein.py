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
                left = ((units[:, :, None] * F / units[:, None, :]) ** 2).sum(axis=(1, 2)).max()
                if left < _NEGLIGIBLE:
                    return cls(powers, units)
                if not np.isfinite(left):
                    break
                powers.append(F)
                total, F = total + F.mT @ total @ F, F @ F
        return None

    def total(self, source: Floats, forward: bool = False) -> Floats:
        """X; or forward, the sum of F^k source F^k'."""
        for power in self.powers:
            F = power.mT if forward else power
            source = source + F.mT @ source @ F
        return source
