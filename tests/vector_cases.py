"""Small problems with a vector state, and a walk of every path that reads only their documents."""

import itertools

import numpy as np
from scipy.linalg import block_diag

from cases import outcomes_of
from iclq_gym import Problem

FIRST_PART = {
    "cost": {"R": 0.5, "S": [0.1, 0.0], "q": 1.0, "terminal": 1.0},
    "constraint": {"lower": -0.2, "upper": 0.5, "H": [[1.0, 1.0]], "d": [0.6]},
    "noise": {"A": [0.2, 1.4], "B": [[0.4, 0.1], [-0.3, 0.6]], "probability": [0.7, 0.3]},
    "start": {"x": [1.0, -2.0]},
}
SWITCHING_PART = {
    "cost": {"R": 1.0, "q": 2.0, "terminal": 0.5},
    "constraint": {"lower": -0.6, "upper": 0.1},
    "noise": {"A": [1.1, -0.7], "B": [[1.0], [0.4]], "transition": [[0.8, 0.2], [0.4, 0.6]]},
    "start": {"x": [0.5]},
}
CART = {"A": [[1.0, 0.5], [0.0, 1.0]], "B": [[0.1], [0.5]]}


def two_parts(**changes):
    keys = {"horizon": 3, "parts": [FIRST_PART, SWITCHING_PART], "mixing": {"seed": 3}}
    return Problem(**keys | changes)


def plain_parts():
    """Two unmixed parts, each with one control of at most 2 |z|."""
    part = {"cost": {"R": 1, "q": 1}, "noise": {"A": [1], "B": [[1]]}}
    return Problem(horizon=2, parts=[part | {"constraint": {"lower": -2, "upper": 2}}] * 2)


def matrices(A, B, horizon="infinite", q=1.0, R=1.0, **others):
    states = np.shape(A)[-1]
    return Problem.from_arrays(horizon=horizon, states=states, A=A, B=B, q=q, R=R, **others)


def random_matrices(seed, horizon=3, singular=False):
    """Scenarios with a cross term in the cost; for odd seeds, the last one is the regime."""
    rng = np.random.default_rng(seed)
    m, n, count = rng.integers(2, 4), rng.integers(1, 3), rng.integers(2, 4)
    root = rng.standard_normal((m + n, rng.integers(1, m + n) if singular else m + n + 2))
    form = root @ root.T
    chances = rng.dirichlet(np.ones(count), count)
    return matrices(
        0.4 * rng.standard_normal((count, m, m)),
        rng.standard_normal((count, m, n)),
        horizon,
        q=form[:m, :m],
        R=form[m:, m:],
        S=form[m:, :m],
        terminal=1.0,
        discount=float(rng.choice([1.0, 0.9])),
        start={"x": rng.standard_normal((2, m))},
        **({"transition": chances} if seed % 2 else {"probability": chances[0]}),
    )


def walked_cost(problem, control):
    """The expected cost of control(t, regime, x), which must be feasible."""
    dense = DenseParts(problem) if problem.parts else DenseMatrices(problem)
    return np.mean([cost_from(dense, control, 0, regime, x) for regime, x in dense.starts])


def cost_from(dense, control, t, regime, x):
    if t == dense.horizon:
        return x @ dense.terminal @ x
    u = control(t, regime, x)
    later = sum(
        p * cost_from(dense, control, t + 1, following, A @ x + B @ u)
        for p, A, B, following in dense.outcomes(regime)
    )
    return x @ dense.q @ x + u @ dense.R @ u + 2 * u @ dense.S @ x + dense.discount * later


class DenseMatrices:
    def __init__(self, problem):
        document = problem.to_dict()
        self.horizon, self.discount, self.noise = (
            problem.horizon,
            problem.discount,
            document["noise"],
        )
        cost, m, n = document["cost"], problem.states, problem.controls
        self.q, self.R = _matrix(cost["q"], m), _matrix(cost["R"], n)
        self.S = np.broadcast_to(cost.get("S", 0.0), (n, m))
        self.terminal = _matrix(cost.get("terminal", 0.0), m)
        starts = np.array(document["start"]["x"])
        self.starts = list(itertools.product(range(problem.regimes), starts))

    def outcomes(self, regime):
        A, B = np.array(self.noise["A"]), np.array(self.noise["B"])
        if "transition" in self.noise:
            return zip(self.noise["transition"][regime], A, B, range(len(A)), strict=True)
        return zip(self.noise["probability"], A, B, [0] * len(A), strict=True)


class DenseParts:
    """The matrices that the agent meets."""

    def __init__(self, problem):
        document = problem.to_dict()
        self.horizon, self.discount, self.parts = (
            problem.horizon,
            problem.discount,
            document["parts"],
        )
        self.Q, self.M = (np.array(document["mixing"][key]) for key in ("state", "control"))
        costs, widths = [part["cost"] for part in self.parts], [p.controls for p in problem.parts]
        self.q, self.terminal = (
            self.Q @ np.diag([cost[key] for cost in costs]) @ self.Q.T for key in ("q", "terminal")
        )
        pairs = list(zip(costs, widths, strict=True))
        self.R = self.M @ block_diag(*(_matrix(cost["R"], n) for cost, n in pairs)) @ self.M.T
        S = block_diag(*(np.broadcast_to(cost.get("S", 0.0), (1, n)).T for cost, n in pairs))
        self.S = self.M @ S @ self.Q.T
        regimes = itertools.product(*(range(part.regimes) for part in problem.parts))
        states = [self.Q @ z for z in itertools.product(*(p["start"]["x"] for p in self.parts))]
        self.starts = list(itertools.product(regimes, states))

    def outcomes(self, regimes):
        each = (outcomes_of(p["noise"], own) for p, own in zip(self.parts, regimes, strict=True))
        for drawn in itertools.product(*each):
            p, A, B, following = zip(*drawn, strict=True)
            A, B = self.Q @ np.diag(A) @ self.Q.T, self.Q @ block_diag(*B) @ self.M.T
            yield np.prod(p), A, B, following

    def by_tables(self, gains):
        def control(t, regimes, x):
            parts = zip(gains, regimes, self.Q.T @ x, strict=True)
            return self.M @ np.hstack([K[t, own, int(z < 0)] * abs(z) for K, own, z in parts])

        return control


def _matrix(given, size):
    return np.array(given) if np.ndim(given) else given * np.eye(size)
