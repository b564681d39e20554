"""Random problems with matrices."""

from typing import Any

import numpy as np

from iclq_baselines.generator.dials import Dials
from iclq_baselines.generator.shared import control_weight, regime_transition, with_regimes
from iclq_gym.model.arrays import Floats

_MEAN_EFFECT, _EFFECT_DEVIATION = 0.6, 0.6  # of a control of size 1 on the size of the state


def matrix_document(dials: Dials, seed: int, scale: float) -> dict[str, Any]:
    """A problem whose A and B are multiplied by `scale`."""
    rng = np.random.default_rng(seed)
    R = control_weight(dials, rng)
    laws = [
        _law(dials, *(scale * each for each in _model(dials, rng))) for _ in range(dials.regimes)
    ]
    return {
        "horizon": dials.horizon,
        "states": dials.states,
        "cost": {"R": R.round(6), "q": 1.0, "terminal": 1.0},
        "noise": with_regimes(laws, regime_transition(dials, rng)),
    }


def _model(dials: Dials, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mean of [A B], and equally likely shocks around it.

    The mean of A is a rotation times the drift, so it couples all states. The shocks have few
    common factors, which lets B hedge A.
    """
    m, n = dials.states or 1, dials.controls
    rotation, triangle = np.linalg.qr(rng.standard_normal((m, m)))
    drift = dials.drift * (rng.uniform(0.8, 1.2) if dials.regimes > 1 else 1)
    effect = _MEAN_EFFECT * rng.standard_normal((m, n)) / np.sqrt(m)
    mean = np.hstack([drift * rotation * np.sign(triangle.diagonal()), effect])
    common = rng.standard_normal((dials.scenarios, 2))
    shocks = np.tensordot(common, rng.standard_normal((2, m, m + n)), 1)
    shocks += 0.5 * rng.standard_normal(shocks.shape)
    shocks -= shocks.mean(axis=0)
    deviations = np.repeat([dials.deviation, _EFFECT_DEVIATION], [m, n])
    return mean, shocks * deviations / np.sqrt((shocks**2).sum(axis=1).mean(axis=0))


def _law(dials: Dials, mean: Floats, shocks: Floats) -> dict[str, Any]:
    """Normal noise has a term for each shock, and so the same second moments."""
    if dials.noise == "gaussian":
        A, B = np.split(mean.round(6), [len(mean)], axis=1)
        C, D = np.split((shocks / np.sqrt(len(shocks))).round(6), [len(mean)], axis=2)
        return {"kind": "multiplicative", "A": A, "B": B, "C": C, "D": D}
    A, B = np.split((mean + shocks).round(6), [len(mean)], axis=2)
    return {"kind": "scenarios", "A": A, "B": B}
