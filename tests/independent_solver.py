"""The optimal cost of a problem document, by SciPy alone. It imports nothing of the product.

Each minimisation goes to SLSQP, and a normal law is integrated by quadrature.
"""

import numpy as np
from scipy import optimize

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
SIGNS = (1.0, -1.0)


def optimal_cost(document):
    """From x = 1 or -1 unless the document gives a start, in any regime with equal chance."""
    discount, horizon = document.get("discount", 1.0), document["horizon"]
    stages = [_stage(document, own) for own in document.get("stages", [{}])]
    regimes = len(stages[0]["laws"])
    if horizon == "infinite":
        values = _fixed_point(stages[0], discount, regimes)
    else:
        values, gains = np.full((regimes, 2), float(document["cost"].get("terminal", 0))), {}
        for t in reversed(range(horizon)):
            values = _sweep(stages[t % len(stages)], discount * values, gains)
    start = document.get("start", {})
    by_side = values[start["regime"]] if "regime" in start else values.mean(axis=0)
    return np.mean([by_side[int(x < 0)] * x * x for x in np.atleast_1d(start.get("x", SIGNS))])


def optimal_cost_over_histories(document):
    """For hidden regimes, by a recursion over every history of outcomes. It has no grid."""
    discount, horizon = document.get("discount", 1.0), document["horizon"]
    stages = [_stage(document, own) for own in document.get("stages", [{}])]

    def values(t, belief):
        if t == horizon:
            return np.full(2, float(document["cost"].get("terminal", 0)))
        stage, joint = stages[t % len(stages)], {}  # the chance of an outcome and a next regime
        for chance, law in zip(belief, stage["laws"], strict=True):
            for row, own in zip(map(tuple, law["rows"]), law["chances"], strict=True):
                joint[row] = joint.get(row, 0) + chance * own * law["next"][0]
        joint = {row: each for row, each in joint.items() if each.any()}
        later = discount * np.array([values(t + 1, each / each.sum()) for each in joint.values()])
        chances = np.sum(list(joint.values()), axis=1)
        law = {"rows": np.array(list(joint)), "chances": chances, "next": np.eye(len(joint))}
        start = np.zeros(stage["H"].shape[1])
        return np.array([_minimise(stage, law, sign, later, start)[0] for sign in SIGNS])

    start, regimes = document.get("start", {}), len(stages[0]["laws"])
    first = np.eye(regimes)[start["regime"]] if "regime" in start else np.full(regimes, 1 / regimes)
    by_side = values(0, first)
    return np.mean([by_side[int(x < 0)] * x * x for x in np.atleast_1d(start.get("x", SIGNS))])


def _stage(document, own):
    laws = _laws(own.get("noise", document.get("noise")))
    n, cost = laws[0]["rows"].shape[1] - 1, document["cost"] | own.get("cost", {})
    R = np.array(cost["R"]) * (np.eye(n) if np.ndim(cost["R"]) == 0 else 1)
    S = np.broadcast_to(cost.get("S", 0.0), n)
    constraint = own.get("constraint", document.get("constraint", {}))
    H, d = np.reshape(constraint.get("H", []), (-1, n)), np.array(constraint.get("d", []))
    for key, sign in (("upper", 1), ("lower", -1)):
        if key in constraint:
            H = np.vstack([H, sign * np.eye(n)])
            d = np.append(d, sign * np.broadcast_to(constraint[key], n))
    return {"form": np.block([[cost["q"], S], [S[:, None], R]]), "H": H, "d": d, "laws": laws}


def _laws(noise):
    """For each regime: rows of (A, B), their chances, the next regime's, and a covariance."""
    if noise["kind"] == "regimes":
        pairs = zip(noise["laws"], noise["transition"], strict=True)
        return [_laws(law)[0] | {"next": np.array([row])} for law, row in pairs]
    if noise["kind"] == "gaussian":
        normal = {"rows": np.array([noise["mean"]]), "covariance": np.array(noise["covariance"])}
        return [normal | {"chances": np.ones(1), "next": np.ones((1, 1))}]
    count = len(noise["B"])
    rows = np.column_stack([np.broadcast_to(noise["A"], count), noise["B"]])
    if "transition" in noise:
        return [
            {"rows": rows, "chances": np.array(row), "next": np.eye(count)}
            for row in noise["transition"]
        ]
    chances = np.array(noise.get("probability", np.full(count, 1 / count)))
    return [{"rows": rows, "chances": chances, "next": np.ones((1, 1))}]


def _expectation(law, point, next_values):
    """E[G(next) y^2] at the point (x, u), and its gradient."""
    weights = law["next"] @ next_values
    if "covariance" not in law:
        y = law["rows"] @ point
        mass = law["chances"] * np.where(y >= 0, weights[:, 0], weights[:, 1])
        return mass @ y**2, 2 * (mass * y) @ law["rows"]
    mean, pull = law["rows"][0], law["covariance"] @ point
    m, v = mean @ point, np.sqrt(point @ pull)
    kink, value, gradient = np.clip(-m / v, -9, 9), 0.0, 0.0
    for (low, high), weight in zip(((kink, 9), (-9, kink)), weights[0], strict=True):
        z = (low + high + (high - low) * NODES) / 2
        mass = weight * (high - low) / 2 * NODE_WEIGHTS * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        y = m + v * z
        value, gradient = (
            value + mass @ y**2,
            gradient + 2 * (mass @ y * mean + mass @ (y * z) * pull / v),
        )
    return value, gradient


def _sweep(stage, next_values, gains):
    """The values one step earlier. `gains` holds each pair's last minimiser, as a warm start."""
    values = np.empty(next_values.shape)
    for regime, side in np.ndindex(values.shape):
        law, start = stage["laws"][regime], gains.get((regime, side), np.zeros(stage["H"].shape[1]))
        values[regime, side], gains[regime, side] = _minimise(
            stage, law, SIGNS[side], next_values, start
        )
    return values


def _minimise(stage, law, sign, next_values, start):
    def objective(gain):
        point = np.append(sign, gain)
        value, gradient = _expectation(law, point, next_values)
        return value + point @ stage["form"] @ point, (gradient + 2 * stage["form"] @ point)[1:]

    # SLSQP starts from a unit Hessian and has absolute tolerances, so it gets whitened variables.
    moment = (law["rows"].T * law["chances"]) @ law["rows"] + law.get("covariance", 0)
    size = objective(start)[0]
    curvature = (stage["form"] + next_values.mean() * moment)[1:, 1:] / size
    basis = np.linalg.inv(np.linalg.cholesky(2 * curvature)).T

    def whitened(step):
        value, gradient = objective(start + basis @ step)
        return value / size, gradient @ basis / size

    faces = optimize.LinearConstraint(stage["H"] @ basis, ub=stage["d"] - stage["H"] @ start)
    result = optimize.minimize(
        whitened, 0 * start, jac=True, method="SLSQP", constraints=faces, options={"ftol": 1e-14}
    )
    return size * result.fun, start + basis @ result.x


def _fixed_point(stage, discount, regimes):
    """Policy iteration. Until the policy is stable, the values are iterated and doubled."""
    values, gains, pairs = np.ones((regimes, 2)), {}, np.eye(2 * regimes).reshape(-1, regimes, 2)
    for _ in range(200):
        swept = _sweep(stage, discount * values, gains)
        points = {pair: np.append(SIGNS[pair[1]], gain) for pair, gain in gains.items()}
        costs = [point @ stage["form"] @ point for point in points.values()]
        flow = discount * np.array(
            [
                [_expectation(stage["laws"][regime], point, one)[0] for one in pairs]
                for (regime, _), point in points.items()
            ]
        )
        if np.abs(np.linalg.eigvals(flow)).max() >= 1:
            values = 2 * swept
            continue
        before, values = (
            values,
            np.linalg.solve(np.eye(len(flow)) - flow, costs).reshape(regimes, 2),
        )
        if np.allclose(values, before, rtol=1e-10):
            return values
    raise AssertionError("policy iteration did not settle")
