"""Random numbers for a vector whose environments were seeded one by one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iclq_gym.model.arrays import Bools, Floats


class SeparateGenerators(NamedTuple):
    """Draws as one generator would, but each environment's number comes from its own.

    Only the `active` environments draw, so each follows the single environment with its seed.
    """

    generators: Sequence[np.random.Generator]
    active: Bools

    def random(self, count: int) -> Floats:
        """A uniform number for each of the `count` environments."""
        return self._draw("random", count)

    def standard_normal(self, count: int) -> Floats:
        """A standard normal number for each of the `count` environments."""
        return self._draw("standard_normal", count)

    def _draw(self, distribution: str, count: int) -> Floats:
        numbers = np.zeros(count)
        for index in np.flatnonzero(self.active).tolist():
            numbers[index] = getattr(self.generators[index], distribution)()
        return numbers


Randomness = np.random.Generator | SeparateGenerators
