"""Random numbers for a vector env whose environments were seeded one by one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iclq_gym.envs.run_noise import NoiseStream
from iclq_gym.model.arrays import Bools, Floats


class SeparateGenerators(NamedTuple):
    """Draws as one generator would, but each environment's row comes from its own.

    Only the `active` environments draw, so each follows the single environment with its seed.
    """

    generators: Sequence[np.random.Generator | NoiseStream]
    active: Bools

    def random(self, out: Floats) -> None:
        """Write uniform numbers."""
        self._draw("random", out)

    def standard_normal(self, out: Floats) -> None:
        """Write standard normal numbers."""
        self._draw("standard_normal", out)

    def _draw(self, distribution: str, out: Floats) -> None:
        out.fill(0.0)
        for index in np.flatnonzero(self.active).tolist():
            getattr(self.generators[index], distribution)(out=out[index])


Randomness = np.random.Generator | NoiseStream | SeparateGenerators
