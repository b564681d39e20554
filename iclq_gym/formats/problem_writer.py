"""From stages back to the tables of a problem document."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from iclq_gym.model.noise.law import Law
from iclq_gym.model.stage import Stage


def stage_tables(stage: Stage, regimes: int) -> dict[str, Any]:
    """The cost, constraint and noise tables that state a stage, for its first so many regimes."""
    cost, polytope = stage.cost, stage.polytope
    return {
        "cost": {"R": cost.R, "S": cost.S, "q": cost.q},
        "constraint": {"H": polytope.H, "d": polytope.d},
        "noise": _noise_table(stage.laws[:regimes]),
    }


def _noise_table(laws: Sequence[Law]) -> dict[str, Any]:
    transition = np.vstack([law.successors for law in laws])
    if transition.shape != (len(laws), len(laws)):  # the outcome decides the next regime
        return _outcome_table(laws)
    tables = [_law_table(law) for law in laws]
    if len(laws) == 1:
        return tables[0]
    return {"kind": "regimes", "laws": tables, "transition": transition}


def _law_table(law: Law) -> dict[str, Any]:
    probability, centres, spread, _ = law.mixture()
    if spread.size:
        [mean] = centres
        loadings = {"C": spread[0], "D": spread[1:].T}
        return {"kind": "multiplicative", "A": mean[0], "B": mean[1:]} | loadings
    return {
        "kind": "scenarios",
        "A": centres[:, 0],
        "B": centres[:, 1:],
        "probability": probability,
    }


def _outcome_table(laws: Sequence[Law]) -> dict[str, Any]:
    """A row for each law's scenario and next regime, which only that law's regime can draw."""
    from scipy.linalg import block_diag

    outcomes, chances, next_regimes = [], [], []
    for law in laws:
        probability, centres, spread, branch = law.mixture()
        if spread.size:
            raise ValueError("no kind of noise table has a normal law that leads to new regimes")
        joint = probability[:, None] * law.successors[branch]
        scenario, next_regime = np.nonzero(joint)
        outcomes.append(centres[scenario])
        chances.append(joint[scenario, next_regime])
        next_regimes += next_regime.tolist()
    rows = np.vstack(outcomes)
    table = {"kind": "table", "A": rows[:, 0], "B": rows[:, 1:]}
    return table | {"probability": block_diag(*chances), "next_regime": next_regimes}
