"""Random problems with hidden regimes, in which memory matters.

The regimes share their scenarios, so no outcome gives one away. B has the mean 0 over those, and
each regime favours the scenarios whose B lies in a direction of its own:

    E[i, k] in proportion to exp(contrast * w[i] . B[k])

So a controller cannot even know which way to push until it has seen enough.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from iclq_baselines.generator.dials import Dials
from iclq_baselines.generator.scalar import random_constraint
from iclq_baselines.generator.shared import control_weight
from iclq_gym.model.arrays import Floats


def hidden_document(dials: Dials, seed: int, scale: float) -> dict[str, Any]:
    """A problem whose (A, B) is multiplied by `scale`."""
    rng, n, regimes = np.random.default_rng(seed), dials.controls, dials.regimes
    R, constraint = control_weight(dials, rng), random_constraint(dials, rng)
    shocks = rng.standard_normal((dials.scenarios, 1 + n))
    shocks = (shocks - shocks.mean(axis=0)) / shocks.std(axis=0)
    A, B = dials.drift + dials.deviation * shocks[:, 0], shocks[:, 1:] / np.sqrt(n)
    directions = rng.standard_normal((regimes, n))
    directions -= directions.mean(axis=0)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    chances = softmax(dials.contrast * directions @ shocks[:, 1:].T, axis=1)
    leaving = (1 - dials.persistence) / (regimes - 1)
    scenarios = {"A": (scale * A).round(6), "B": (scale * B).round(6)}
    noise = {
        "kind": "regimes",
        "hidden": True,
        "laws": [scenarios | {"probability": row} for row in _rounded(chances)],
        "transition": _rounded(np.where(np.eye(regimes), dials.persistence, leaving)),
    }
    cost = {"R": R.round(6), "q": 1.0, "terminal": 1.0}
    return {"horizon": dials.horizon, "cost": cost, "constraint": constraint, "noise": noise}


def _rounded(rows: Floats) -> Floats:
    """Rounded so that each row still sums to 1, which its largest entry sees to."""
    rows = rows.round(6)
    rows[np.arange(len(rows)), rows.argmax(axis=1)] += 1 - rows.sum(axis=1)
    return rows.round(6)
