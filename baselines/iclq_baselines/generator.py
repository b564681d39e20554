"""Seeded random problems, with the dials that made the suite."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from iclq_baselines.solver.solve import solve
from iclq_baselines.solver.stability import growth_rate
from iclq_gym.errors import InputError, suggestion
from iclq_gym.formats.validation import Integer, Number, Table
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem
from iclq_gym.tasks import TASKS, find_task

_Count = Annotated[Integer, Field(ge=1)]
_LEAST_RATE = 1e-6  # a smaller growth rate is 0, which no scaling changes
_LEAST_VARIANCE = 1e-4  # keeps a covariance positive definite when it is rounded


class _Dials(Table):
    controls: _Count = 3
    horizon: _Count | Literal["infinite"] = 10
    constraint: Literal["box", "slanted", "cone"] = "box"
    faces: Annotated[Integer, Field(ge=0)] = 0
    noise: Literal["scenarios", "gaussian"] = "scenarios"
    scenarios: Annotated[Integer, Field(ge=2)] = 16
    regimes: _Count = 1
    drift: Number = 0.9
    deviation: Annotated[Number, Field(ge=0)] = 0.4
    penalty: Annotated[Number, Field(gt=0)] = 1.0
    seasons: Annotated[Number, Field(ge=0)] = 0.0
    growth: Annotated[Number, Field(gt=0)] | None = None


def generate_problem(seed: int, like: str | None = None, **dials: Any) -> Problem:
    """Make a random problem, as the tasks of the suite were made.

    Args:
        seed: The same seed and dials give the same problem.
        like: A generated task, whose dials are the defaults.
        **dials: Any of these.
            controls, horizon, scenarios, regimes: the sizes.
            constraint: "box", "slanted" or "cone".
            faces: how many slanted faces the last two have.
            noise: "scenarios" or "gaussian".
            drift, deviation: the mean of A, and its deviation, which makes the tails heavy.
            penalty: the size of R.
            seasons: how many cycles the cost, constraint and noise go through over the horizon.
            growth: if given, (A, B) is scaled so that the least growth rate of E[x^2] is this.

    Returns:
        The problem.

    Raises:
        InputError: If a dial is unknown or out of range.

    Example:
        >>> generate_problem(1000, like="iclq/Slanted1-v0", horizon=12)
        Problem(horizon=12, controls=3, regimes=1)
    """
    if like is not None:
        task = find_task(like)
        if task is None or not task.dials:
            generated = [task.id for task in TASKS.values() if task.dials]
            raise InputError(f"like: {like!r} is no generated task. {suggestion(like, generated)}")
        dials = task.dials | dials
    settings = _Dials.read("", dials)
    _check_size(settings)
    problem = Problem(**_document(settings, seed, 1.0))
    if settings.growth is not None:
        rate = growth_rate(problem).high
        if rate < _LEAST_RATE:
            raise InputError("growth: this problem can be brought to 0 at once; use more scenarios")
        problem = Problem(**_document(settings, seed, np.sqrt(settings.growth / rate)))
    if settings.constraint == "cone":  # a round limit that holds the optimum with room to spare
        needed = np.abs(solve(problem).gains).max()
        problem = problem.replace(gain_limit=float(2 ** np.ceil(np.log2(max(1.25 * needed, 1)))))
    return problem


def _check_size(dials: _Dials) -> None:
    if dials.seasons and (dials.horizon == "infinite" or dials.growth):
        raise InputError("seasons: needs a finite horizon, and does not go with growth")
    check_limit("controls", dials.controls, "controls")
    check_limit("regimes", dials.regimes, "regimes")
    check_limit("faces", dials.faces, "constraint rows")
    stages = int(dials.horizon) if dials.seasons else 1
    check_limit(
        "scenarios", stages * dials.regimes * dials.scenarios * dials.controls, "stored numbers"
    )


def _document(dials: _Dials, seed: int, scale: float) -> dict[str, Any]:
    rng, n = np.random.default_rng(seed), dials.controls
    mixing = rng.standard_normal((n, n + 2))
    R = dials.penalty * (0.8 * mixing @ mixing.T / (n + 2) + 0.2 * np.eye(n))
    constraint = _constraint(dials, rng)
    models = [_model(dials, rng) for _ in range(dials.regimes)]
    transition = 0.7 * np.eye(dials.regimes) + 0.3 * rng.dirichlet(
        np.ones(dials.regimes), dials.regimes
    )
    turn = rng.standard_normal(n) / np.sqrt(n)

    def noise(shift: Floats) -> dict[str, Any]:
        laws = [_law(dials, scale * (mean + shift), scale * shocks) for mean, shocks in models]
        if dials.regimes == 1:
            return laws[0]
        rows = transition.round(4)
        rows[np.diag_indices(len(rows))] += 1 - rows.sum(axis=1)
        return {"kind": "regimes", "laws": laws, "transition": rows.round(4)}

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


def _constraint(dials: _Dials, rng: np.random.Generator) -> dict[str, Any]:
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


def _model(dials: _Dials, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mean of (A, B), and equally likely shocks around it, in which B partly hedges A."""
    n, factors = dials.controls, max(2, dials.controls // 2)
    common = rng.standard_normal((dials.scenarios, factors))
    own = rng.standard_normal((dials.scenarios, n + 1))
    shocks = common @ rng.standard_normal((factors, n + 1)) / np.sqrt(factors) + 0.5 * own
    shocks -= shocks.mean(axis=0)
    shocks *= np.append(dials.deviation, np.full(n, 0.9 / np.sqrt(n))) / shocks.std(axis=0)
    drift = dials.drift * (rng.uniform(0.8, 1.2) if dials.regimes > 1 else 1)
    return np.append(drift, 0.6 * rng.standard_normal(n) / np.sqrt(n)), shocks


def _law(dials: _Dials, mean: Floats, shocks: Floats) -> dict[str, Any]:
    if dials.noise == "gaussian":
        covariance = shocks.T @ shocks / len(shocks) + _LEAST_VARIANCE * np.eye(len(mean))
        return {"kind": "gaussian", "mean": mean.round(6), "covariance": covariance.round(6)}
    outcomes = (mean + shocks).round(6)
    return {"kind": "scenarios", "A": outcomes[:, 0], "B": outcomes[:, 1:]}
