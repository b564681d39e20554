"""Random probing problems, in which a controller must spend control to find out its regime.

The last control pushes one way in regime 0, and harder the other way in regime 1. Any control
before it is weak, but does the same in both.
"""

from typing import Any

import numpy as np

from iclq_baselines.generator.dials import Dials
from iclq_baselines.generator.scalar import random_constraint
from iclq_baselines.generator.shared import control_weight

_LARGEST_GAIN = 1.5  # either way, since a probe may go either way


def probing_document(dials: Dials, seed: int, scale: float) -> dict[str, Any]:
    """A problem whose (A, B) is multiplied by `scale`."""
    rng, n = np.random.default_rng(seed), dials.controls
    R, slanted = control_weight(dials, rng), random_constraint(dials, rng)
    sure = rng.uniform(0.1, 0.2, n - 1)
    risky = dials.contrast * rng.uniform([0.3, -1.0], [0.6, -0.55])
    deviations = np.append(dials.deviation, rng.uniform(0.05, 0.12, n))
    laws = [
        {
            "kind": "gaussian",
            "mean": (scale * np.array([dials.drift, *sure, own])).round(6),
            "covariance": np.diag((scale * deviations) ** 2).round(9),
        }
        for own in risky
    ]
    transition = np.where(np.eye(2), dials.persistence, round(1 - dials.persistence, 12))
    noise = {"kind": "regimes", "hidden": True, "outcomes_seen": False, "laws": laws}
    return {
        "horizon": dials.horizon,
        "cost": {"R": R.round(6), "q": 1.0, "terminal": 1.0},
        "constraint": slanted | {"lower": -_LARGEST_GAIN, "upper": _LARGEST_GAIN},
        "noise": noise | {"transition": transition},
    }
