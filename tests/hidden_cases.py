"""Problems with hidden regimes, and a walk of every path that reads only their documents."""

import numpy as np

from cases import outcomes_of
from iclq_gym import Problem

HIDDEN1 = "iclq/Hidden1-v0"


def hidden_noise(rng, regimes, controls, scenarios=3):
    """The regimes share their scenarios, but for the last regime, which may lack one."""
    A = 1 + 0.3 * rng.standard_normal(scenarios)
    B = rng.standard_normal((scenarios, controls))
    counts = [scenarios] * (regimes - 1) + [scenarios - rng.integers(2)]
    laws = [{"A": A[:k], "B": B[:k], "probability": rng.dirichlet(np.ones(k))} for k in counts]
    transition = 0.7 * np.eye(regimes) + 0.3 * rng.dirichlet(np.ones(regimes), regimes)
    return {"kind": "regimes", "hidden": True, "laws": laws, "transition": transition}


def random_hidden(seed, regimes=2, horizon=3, varies=False):
    """A small problem with slanted faces. Its noise and costs may vary with time."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 3)
    H = rng.standard_normal((3, n))
    document = {
        "horizon": horizon,
        "discount": float(rng.choice([1.0, 0.9])),
        "cost": {"R": 0.3, "S": 0.1 * rng.standard_normal(n), "q": 1.0, "terminal": 2.0},
        "constraint": {"H": H, "d": rng.uniform(0.1, 0.8, 3), "lower": -1, "upper": 1},
        "noise": hidden_noise(rng, regimes, n),
    }
    if rng.random() < 0.3:
        document["start"] = {"regime": 1, "x": -2.0}
    if varies:
        document["stages"] = [
            {"noise": hidden_noise(rng, regimes, n), "cost": {"q": rng.uniform(0.5, 2)}}
            for _ in range(horizon)
        ]
    return Problem(**document)


def telling(**changes):
    """Two outcomes, of which each regime favours one. It needs memory, and can be walked."""
    scenarios = {"A": [1.2, 1.0], "B": [[1.0], [-1.0]]}
    laws = [scenarios | {"probability": chances} for chances in ([0.8, 0.2], [0.25, 0.75])]
    transition = [[0.95, 0.05], [0.1, 0.9]]
    noise = {"kind": "regimes", "hidden": True, "laws": laws, "transition": transition}
    document = {
        "horizon": 6,
        "cost": {"R": 0.2, "q": 1.0, "terminal": 1.0},
        "constraint": {"lower": -0.6, "upper": 0.8},
        "noise": noise,
    }
    return Problem(**document | changes)


def walked_hidden_cost(problem, control):
    """The expected cost of `control(xs, outcomes)`, which gets every x and (A, B) so far."""
    document = problem.to_dict()
    stages = document.get("stages", [{}] * problem.horizon)

    def cost_from(xs, seen, chances):
        """`chances` holds those of this history together with each true regime."""
        t, x = len(seen), xs[-1]
        if t == problem.horizon:
            return chances.sum() * problem.terminal * x * x
        cost, u = document["cost"] | stages[t].get("cost", {}), np.asarray(control(xs, seen))
        R = np.array(cost["R"]) * (np.eye(len(u)) if np.ndim(cost["R"]) == 0 else 1)
        now = u @ R @ u + 2 * x * np.sum(np.array(cost.get("S", 0)) * u) + cost["q"] * x * x
        joint = {}
        for regime, chance in enumerate(chances):
            for p, A, B, following in outcomes_of(
                stages[t].get("noise", document.get("noise")), regime
            ):
                joint.setdefault((A, *B), np.zeros(len(chances)))[following] += chance * p
        return chances.sum() * now + problem.discount * sum(
            cost_from([*xs, np.dot(outcome, [x, *u])], [*seen, outcome], later)
            for outcome, later in joint.items()
            if later.any()
        )

    return np.mean([cost_from([x], [], problem.start_regimes) for x in problem.start_x])
