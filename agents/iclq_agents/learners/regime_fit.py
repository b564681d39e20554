"""Estimates the law of (A, B) and of the next regime together, as a problem's noise table.

(A, B) may depend on the next regime, as it does where the regime is the last scenario. A
model that took them as independent would then miss that some outcomes lead to cheaper states.

The data are z = (x, u) / |x| [rows, 1 + n] and y = x' / |x| [rows], so that y = (A, B) z.
"""

from typing import Any

import numpy as np

from iclq_agents.learners.explorer import ScaledTransitions
from iclq_agents.learners.model_fit import fit_noise
from iclq_gym.model.arrays import TINY, Bools, Floats, Ints, square_root

_PRIOR_COUNT = 1e-3  # of each transition, so that an unseen regime has a row
_ROWS_PER_UNKNOWN = 3  # fewer give no fit of their own


def fit_regimes(seen: ScaledTransitions, regimes: int) -> dict[str, Any]:
    """A normal law for each regime; or, if the data call for it, one for each next regime too."""
    counts = np.full((regimes, regimes), _PRIOR_COUNT)
    np.add.at(counts, (seen.regime, seen.next_regime), 1)
    transition = counts / counts.sum(axis=1, keepdims=True)
    if _depends_on_next_regime(seen, regimes):
        return _by_next_regime(seen, transition)
    fits = (_fit(seen, seen.regime == regime) for regime in range(regimes))
    laws = [{"kind": "gaussian", "mean": mean, "covariance": spread} for mean, spread in fits]
    return {"kind": "regimes", "laws": laws, "transition": transition}


def _depends_on_next_regime(seen: ScaledTransitions, regimes: int) -> bool:
    """Whether the mean of y is better fitted for each pair of regimes than for each regime.

    The Bayesian information criterion decides: rows log(sum of squares) + unknowns log(rows).
    """
    size, (count, width) = np.linalg.norm(seen.z, axis=1), seen.z.shape
    z, y = seen.z / size[:, None], seen.y / size

    def criterion(groups: Ints) -> float:
        squares, present = TINY, np.unique(groups)
        for rows in (groups == group for group in present):
            squares += np.square(y[rows] - z[rows] @ np.linalg.lstsq(z[rows], y[rows])[0]).sum()
        return float(count * np.log(squares) + len(present) * width * np.log(count))

    return criterion(seen.regime * regimes + seen.next_regime) < criterion(seen.regime)


def _by_next_regime(seen: ScaledTransitions, transition: Floats) -> dict[str, Any]:
    """Each pair of regimes gets scenarios with the mean and covariance of its own fit.

    For a covariance of rank k, they are mean +- sqrt(k) r for each column r of its square root.
    """
    outcomes, chances, next_regimes = [], [], []
    for regime, later in np.ndindex(transition.shape):
        is_now, is_later = seen.regime == regime, seen.next_regime == later
        mean, covariance = _fit(seen, is_now & is_later, is_later, is_now)
        root = square_root("noise", covariance).T
        points = mean + np.sqrt(len(root)) * np.vstack([root, -root]) if len(root) else mean[None]
        outcomes.append(points)
        next_regimes += [later] * len(points)
        chance = np.eye(len(transition))[regime] * transition[regime, later] / len(points)
        chances += [chance] * len(points)
    rows = np.vstack(outcomes)
    table = {"probability": np.transpose(chances), "next_regime": next_regimes}
    return {"kind": "table", "A": rows[:, 0], "B": rows[:, 1:]} | table


def _fit(seen: ScaledTransitions, *choices: Bools) -> tuple[Floats, Floats]:
    """From the first choice of rows that has enough of them, or else from all."""
    enough = _ROWS_PER_UNKNOWN * seen.z.shape[1]
    rows = next((each for each in choices if each.sum() > enough), slice(None))
    return fit_noise(seen.z[rows], seen.y[rows])
