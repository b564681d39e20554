"""How often each regime occurs, for the heuristic that pools them."""

from collections.abc import Callable, Sequence

import numpy as np

from iclq_gym.model.arrays import Floats
from iclq_gym.model.noise.law import Law
from iclq_gym.model.noise.matrix_law import MatrixLaw

_POOLING_STEPS = 1000  # of an infinite horizon, over which the regimes' frequencies are averaged


def regime_chances(
    start: Floats, horizon: int | None, laws_at: Callable[[int], Sequence[Law | MatrixLaw]]
) -> Floats:
    """The probability [t, regime] of each regime at each step."""
    chances = [start]
    for t in range((horizon or _POOLING_STEPS) - 1):
        chances.append(chances[-1] @ [law.next_regimes() for law in laws_at(t)])
    return np.array(chances)
