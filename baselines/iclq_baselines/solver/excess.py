"""What a policy costs beyond the optimum."""

import math
from typing import NamedTuple

import numpy as np

from iclq_gym.model.arrays import Floats

BREAKDOWN_STEPS = 100  # of an infinite horizon; the last row holds all later steps too


class Excess(NamedTuple):
    """A policy's expected cost less the optimal cost."""

    mean: float
    margin: float = 0.0  # how far its 95% interval reaches below it
    breakdown: Floats | None = None  # [t, *cells]
    growth_rate: float | None = None
    steps: int = 0  # how many were simulated
    effective_paths: float = math.inf  # how many evenly weighted paths the estimate is worth
    stretch: float = 1.0  # how many times as far the interval reaches above it

    @property
    def upper_margin(self) -> float:
        """How far its 95% interval reaches above it."""
        return self.stretch * self.margin


def excess_over(cost: Floats, least: Floats) -> Floats:
    """Cost - least, without rounding's negatives; infinite wherever the cost is."""
    return np.maximum(cost - np.where(np.isinf(least), 0.0, least), 0.0)
