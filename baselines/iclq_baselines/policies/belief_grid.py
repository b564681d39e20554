"""An even grid of beliefs over two or three regimes, with Freudenthal's interpolation.

With N divisions, a belief b has the coordinates N (b[1] + b[2]) and N b[2]. The grid's points are
those where they are whole numbers, in ascending order, and each unit square is cut in two triangles
along its diagonal.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_gym.model.arrays import Floats, Ints


@dataclass(frozen=True)
class BeliefGrid:
    """With no divisions it has a single point, which stands for every belief."""

    regimes: int
    divisions: int

    @classmethod
    def of_size(cls, regimes: int, size: int) -> "BeliefGrid":
        """The finest one with at most so many points."""
        return cls(regimes, size - 1 if regimes == 2 else (math.isqrt(8 * size + 1) - 3) // 2)

    @property
    def size(self) -> int:
        """How many points it has."""
        return math.comb(self.divisions + self.regimes - 1, self.regimes - 1)

    @cached_property
    def beliefs(self) -> Floats:
        """The points, as [points, regimes]."""
        steps = self.divisions + 1
        coordinates = [np.arange(steps)] if self.regimes == 2 else np.tril_indices(steps)
        tails = np.column_stack(coordinates) / max(self.divisions, 1)
        return -np.diff(tails, axis=1, prepend=1.0, append=0.0) + 0.0

    def corners(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """The points around each belief [..., regimes], and their weights, in that same shape."""
        tails = beliefs[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        coordinates = self.divisions * tails.clip(0.0, 1.0)
        base = np.minimum(coordinates.astype(np.int64), max(self.divisions - 1, 0))
        rest = coordinates - base
        if self.regimes == 2:
            points, weights = [base[..., 0], base[..., 0] + 1], [1 - rest[..., 0], rest[..., 0]]
        else:
            (row, column), is_below = np.moveaxis(base, -1, 0), rest[..., 0] >= rest[..., 1]
            first = row * (row + 1) // 2 + column
            points = [first, first + np.where(is_below, row + 1, 1), first + row + 2]
            larger, smaller = rest.max(axis=-1), rest.min(axis=-1)
            weights = [1 - larger, larger - smaller, smaller]
        return np.minimum(np.stack(points, axis=-1), self.size - 1), np.stack(weights, axis=-1)

    def nearest(self, beliefs: Floats) -> Ints:
        """The corner that has the most weight."""
        points, weights = self.corners(beliefs)
        return np.take_along_axis(points, weights.argmax(axis=-1)[..., None], axis=-1)[..., 0]

    def interpolate(self, table: Floats, beliefs: Floats, side: Ints) -> Floats:
        """A table [points, side, ...] at beliefs [batch..., regimes] and sides [batch...]."""
        points, weights = self.corners(beliefs)
        entries = table[points, side[..., None]]
        weights = weights.reshape(weights.shape + (1,) * (table.ndim - 2))
        return (weights * entries).sum(axis=side.ndim)
