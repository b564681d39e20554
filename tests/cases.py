"""Problems and independent calculations that several test files share."""

import itertools
from pathlib import Path

import numpy as np

from iclq_gym import Problem, load_problem
from iclq_gym.envs.actions import ACTIONS
from iclq_gym.envs.observations import OBSERVATIONS

ROOT = Path(__file__).parent.parent
BOX3 = "iclq/Box3-v0"
MODES = list(itertools.product(OBSERVATIONS, ACTIONS))
GAUSSIAN = {
    "horizon": 8,
    "cost": {"R": 0.5, "S": [0.1, 0.0], "q": 1.0, "terminal": 1.0},
    "constraint": {"lower": -0.1, "upper": 0.6},
    "noise": {
        "kind": "gaussian",
        "mean": [0.6, 0.5, -0.2],
        "covariance": [[0.5, 0.1, 0.0], [0.1, 0.3, 0.05], [0.0, 0.05, 0.2]],
    },
}


def scalar(A, B, horizon="infinite", R=1.0, q=1.0, **others):
    A = np.atleast_1d(A)
    B = np.broadcast_to(B, A.shape)
    return Problem.from_arrays(horizon=horizon, A=A, B=B, R=R, q=q, **others)


def box3(**changes):
    return load_problem(BOX3).replace(**changes)


def random_document(seed, horizon=3, markov=None, singular=False):
    """A small scenario problem with slanted faces around a random feasible gain."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), rng.integers(2, 5)
    root = rng.standard_normal((n + 1, rng.integers(0, n + 1) if singular else n + 3))
    form = root @ root.T
    H = rng.standard_normal((rng.integers(1, 6), n))
    d = H @ (0.3 * rng.standard_normal(n)) + rng.uniform(0, 0.5, len(H))
    noise = {"A": 0.8 * rng.standard_normal(m), "B": rng.standard_normal((m, n))}
    if rng.random() < 0.5 if markov is None else markov:
        noise["transition"] = rng.dirichlet(np.ones(m), m)
    else:
        noise["probability"] = rng.dirichlet(np.ones(m))
    return {
        "horizon": horizon,
        "discount": float(rng.choice([1.0, 0.9])),
        "gain_limit": 1e3,
        "cost": {"R": form[1:, 1:], "S": form[0, 1:], "q": form[0, 0], "terminal": 1.0},
        "constraint": {"H": H, "d": d},
        "noise": noise,
    }


def outcomes_of(noise, regime):
    """(probability, A, B, next regime), read from the document and not from the library."""
    if noise.get("kind") == "regimes":
        return [
            (p * chance, A, B, following)
            for p, A, B, _ in outcomes_of(noise["laws"][regime], 0)
            for following, chance in enumerate(noise["transition"][regime])
        ]
    count = len(noise["B"])
    chances, following = noise.get("probability", [1 / count] * count), [0] * count
    if "transition" in noise:
        chances, following = noise["transition"][regime], range(count)
    if "next_regime" in noise:
        chances, following = chances[regime], noise["next_regime"]
    B = np.reshape(noise["B"], (count, -1))
    rows = zip(chances, np.broadcast_to(noise["A"], count), B, following, strict=True)
    return [row for row in rows if row[0] > 0]


def walk(problem, control, x, regime, t=0):
    """Every path from a state, as (probability, running cost, final x)."""
    document = problem.to_dict()
    stages = document.get("stages", [{}] * problem.horizon)

    def paths(t, regime, x):
        if t == problem.horizon:
            return [(1.0, 0.0, x)]
        cost, u = document["cost"] | stages[t].get("cost", {}), control(t, regime, x)
        R = np.array(cost["R"]) * (np.eye(len(u)) if np.ndim(cost["R"]) == 0 else 1)
        now = u @ R @ u + 2 * x * np.sum(np.array(cost.get("S", 0)) * u) + cost["q"] * x * x
        return [
            (p * later_p, now + problem.discount * later_cost, final)
            for p, A, B, following in outcomes_of(
                stages[t].get("noise", document.get("noise")), regime
            )
            for later_p, later_cost, final in paths(t + 1, following, A * x + B @ u)
        ]

    return np.array(paths(t, regime, x)).T


def walked_cost(problem, control):
    total, weight = 0.0, problem.discount**problem.horizon * problem.terminal
    for regime in np.flatnonzero(problem.start_regimes):
        for x in problem.start_x:
            p, cost, final = walk(problem, control, x, regime)
            total += problem.start_regimes[regime] * p @ (cost + weight * final**2)
    return total / len(problem.start_x)


def by_table(gains):
    return lambda t, regime, x: gains[t, regime, int(x < 0)] * abs(x)


def constant(action):
    return lambda observations: np.tile(action, (len(observations), 1))
