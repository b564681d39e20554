"""Random problems with a scalar state."""

from typing import Any

import numpy as np

from iclq_baselines.generator.dials import Dials
from iclq_baselines.generator.shared import control_weight, regime_transition, with_regimes
from iclq_gym.model.arrays import Floats

_LEAST_VARIANCE = 1e-4  # keeps a covariance positive definite when it is rounded


def scalar_document(dials: Dials, seed: int, scale: float) -> dict[str, Any]:
    """A problem whose (A, B) is multiplied by `scale`."""
    rng, n = np.random.default_rng(seed), dials.controls
    R = control_weight(dials, rng)
    constraint = random_constraint(dials, rng)
    models = [_model(dials, rng) for _ in range(dials.regimes)]
    transition = regime_transition(dials, rng)
    turn = rng.standard_normal(n) / np.sqrt(n)

    def noise(shift: Floats) -> dict[str, Any]:
        laws = [_law(dials, scale * (mean + shift), scale * shocks) for mean, shocks in models]
        return with_regimes(laws, transition)

    document = {"horizon": dials.horizon, "cost": {"R": R.round(6), "q": 1.0, "terminal": 1.0}}
    if not dials.seasons:
        return document | {"constraint": constraint, "noise": noise(np.zeros(n + 1))}
    angles = 2 * np.pi * dials.seasons * np.arange(int(dials.horizon)) / int(dials.horizon)
    stages = [
        {
            "cost": {"R": (R * 2 ** np.cos(angle)).round(6), "q": round(2 ** np.sin(angle), 6)},
            "constraint": {
                key: value if key == "H" else np.round(value * (1 + 0.3 * np.cos(angle)), 6)
                for key, value in constraint.items()
            },
            "noise": noise(np.append(0.2 * np.cos(angle), 0.6 * np.sin(angle) * turn)),
        }
        for angle in angles
    ]
    return document | {"stages": stages}


def random_constraint(dials: Dials, rng: np.random.Generator) -> dict[str, Any]:
    """The table of a box, perhaps with slanted faces, or of a cone."""
    n = dials.controls
    H = rng.standard_normal((dials.faces, n))
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    if dials.constraint == "cone":  # turned so that (1, ..., 1) lies inside, and it is unbounded
        H *= -np.sign(H.sum(axis=1, keepdims=True))
        return {"lower": np.zeros(n), "H": H.round(6), "d": np.zeros(dials.faces)}
    # Lopsided, so that the two sides of x differ.
    box = {"lower": -rng.uniform(0.05, 0.4, n).round(3), "upper": rng.uniform(0.5, 1, n).round(3)}
    if dials.constraint == "box":
        return box
    return box | {"H": H.round(6), "d": rng.uniform(0.1, 0.4, dials.faces).round(3)}


def _model(dials: Dials, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mean of (A, B), and equally likely shocks around it, in which B partly hedges A."""
    n, factors = dials.controls, max(2, dials.controls // 2)
    common = rng.standard_normal((dials.scenarios, factors))
    own = rng.standard_normal((dials.scenarios, n + 1))
    shocks = common @ rng.standard_normal((factors, n + 1)) / np.sqrt(factors) + 0.5 * own
    shocks -= shocks.mean(axis=0)
    shocks *= np.append(dials.deviation, np.full(n, 0.9 / np.sqrt(n))) / shocks.std(axis=0)
    drift = dials.drift * (rng.uniform(0.8, 1.2) if dials.regimes > 1 else 1)
    return np.append(drift, 0.6 * rng.standard_normal(n) / np.sqrt(n)), shocks


def _law(dials: Dials, mean: Floats, shocks: Floats) -> dict[str, Any]:
    if dials.noise == "gaussian":
        covariance = shocks.T @ shocks / len(shocks) + _LEAST_VARIANCE * np.eye(len(mean))
        return {"kind": "gaussian", "mean": mean.round(6), "covariance": covariance.round(6)}
    outcomes = (mean + shocks).round(6)
    return {"kind": "scenarios", "A": outcomes[:, 0], "B": outcomes[:, 1:]}
