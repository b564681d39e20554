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

    def random(self, shape: int | tuple[int, ...]) -> Floats:
        """Uniform numbers, with a row for each environment."""
        return self._draw("random", shape)

    def standard_normal(self, shape: int | tuple[int, ...]) -> Floats:
        """Standard normal numbers, with a row for each environment."""
        return self._draw("standard_normal", shape)

    def _draw(self, distribution: str, shape: int | tuple[int, ...]) -> Floats:
        numbers = np.zeros(shape)
        row = numbers.shape[1:] or None
        for index in np.flatnonzero(self.active).tolist():
            numbers[index] = getattr(self.generators[index], distribution)(row)
        return numbers


Randomness = np.random.Generator | SeparateGenerators
