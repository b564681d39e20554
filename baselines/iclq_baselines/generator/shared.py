"""What random scalar and matrix problems have in common."""

from typing import Any

import numpy as np

from iclq_baselines.generator.dials import Dials
from iclq_gym.model.arrays import Floats


def control_weight(dials: Dials, rng: np.random.Generator) -> Floats:
    """A dense positive definite R, of about the size `penalty`."""
    n = dials.controls
    mixing = rng.standard_normal((n, n + 2))
    return dials.penalty * (0.8 * mixing @ mixing.T / (n + 2) + 0.2 * np.eye(n))


def regime_transition(dials: Dials, rng: np.random.Generator) -> Floats:
    """Regimes that tend to last, with rounded chances that still sum to 1."""
    anywhere = rng.dirichlet(np.ones(dials.regimes), dials.regimes)
    rows = (0.7 * np.eye(dials.regimes) + 0.3 * anywhere).round(4)
    rows[np.diag_indices(len(rows))] += 1 - rows.sum(axis=1)
    return rows.round(4)


def with_regimes(laws: list[dict[str, Any]], transition: Floats) -> dict[str, Any]:
    """The noise table of one law, or of several."""
    return (
        laws[0] if len(laws) == 1 else {"kind": "regimes", "laws": laws, "transition": transition}
    )
