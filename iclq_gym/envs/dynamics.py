"""x' = A x + B u and its cost, compiled. This is the only copy of the dynamics."""

from typing import Any

import numpy as np
from numba import njit

from iclq_gym.arrays import Bools, Floats, Ints
from iclq_gym.limits import BLOW_UP
from iclq_gym.problem import Problem

_LARGEST_COST = 1e38  # rewards stay finite in float32


def pack(problem: Problem) -> tuple[Any, ...]:
    """Every stage's cost and laws as flat arrays; what stages share is stored once."""
    laws = list(dict.fromkeys(law for stage in problem.stages for law in stage.laws))
    costs = list(dict.fromkeys(stage.cost for stage in problem.stages))
    number = {part: k for parts in (laws, costs) for k, part in enumerate(parts)}
    index = [[number[part] for part in (*stage.laws, stage.cost)] for stage in problem.stages]

    successors = {id(law.successors): law.successors for law in laws}
    first_branch = dict(zip(successors, _starts(list(successors.values()))[:-1], strict=True))
    mixtures = [law.mixture() for law in laws]
    spreads = [mixture.spread.T for mixture in mixtures]
    centres = [mixture.centres for mixture in mixtures]
    branches = [
        mixture.branch + first_branch[id(law.successors)]
        for law, mixture in zip(laws, mixtures, strict=True)
    ]
    return (
        np.array(index, dtype=np.int64),
        np.array([cost.matrix for cost in costs]),
        np.column_stack([_starts(centres), _starts(spreads)]),
        np.concatenate([_running_total(mixture.probability) for mixture in mixtures]),
        np.ascontiguousarray(np.vstack(centres)),
        np.ascontiguousarray(np.vstack(spreads)),
        np.concatenate(branches),
        _running_total(np.vstack(list(successors.values()))),
        problem.horizon or 0,
        problem.discount * problem.terminal,  # so that discounted rewards sum to the cost
    )


def _starts(blocks: list[Floats]) -> Ints:
    return np.cumsum([0] + [len(block) for block in blocks], dtype=np.int64)


def _running_total(probability: Floats) -> Floats:
    running = probability.cumsum(axis=-1)
    return running / running[..., -1:]


@njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def advance(
    tables: Any,
    t: Ints,
    regime: Ints,
    x: Floats,
    u: Floats,
    uniform: Floats,
    normal: Floats,
    cost: Floats,
    flags: Bools,
) -> None:
    """Step every (t, regime, x) in place. The rows of `flags` are: at the horizon, blown up."""
    index, costs, starts, running, centres, spreads, branch, successors, horizon, terminal = tables
    n, regimes = u.shape[1], successors.shape[1]
    for i in range(len(x)):
        stage = min(t[i], len(index) - 1)
        law, own = index[stage, regime[i]], index[stage, regimes]
        state = x[i]

        total = costs[own, 0, 0] * state * state
        for j in range(n):
            row = 2 * costs[own, j + 1, 0] * state
            for other in range(n):
                row += costs[own, j + 1, other + 1] * u[i, other]
            total += row * u[i, j]

        k, left = starts[law, 0], starts[law + 1, 0] - starts[law, 0]
        while left > 1:  # a binary search without branches to mispredict
            half = left >> 1
            k += half * (running[k + half - 1] <= uniform[i])
            left -= half
        y = centres[k, 0] * state
        for j in range(n):
            y += centres[k, j + 1] * u[i, j]
        if len(normal):
            deviation = 0.0
            for term in range(starts[law, 1], starts[law + 1, 1]):
                loading = spreads[term, 0] * state
                for j in range(n):
                    loading += spreads[term, j + 1] * u[i, j]
                deviation = np.hypot(deviation, loading)
            y += deviation * normal[i]

        if regimes > 1:  # where the draw fell inside its scenario's share is uniform again
            below = running[k - 1] if k > starts[law, 0] else 0.0
            level = min((uniform[i] - below) / (running[k] - below), 1 - 1e-15)
            following = 0
            for candidate in range(regimes - 1):
                following += successors[branch[k], candidate] <= level
            regime[i] = following

        t[i] += 1
        flags[0, i], flags[1, i] = t[i] == horizon, abs(y) > BLOW_UP
        total = max(total, 0.0) + flags[0, i] * terminal * min(y * y, 1e200)
        cost[i] = min(total, _LARGEST_COST)
        x[i] = min(max(y, -1e50), 1e50)


@njit(cache=True)
def restart(
    chosen: Bools,
    uniform: Floats,
    start_x: Floats,
    start_regimes: Ints,
    t: Ints,
    regime: Ints,
    x: Floats,
) -> None:
    """Draw a start for the chosen rows; each x and each listed regime is equally likely."""
    for i in range(len(x)):
        if chosen[i]:
            scaled = uniform[i] * len(start_x)
            x[i] = start_x[int(scaled)]
            regime[i] = start_regimes[int((scaled - int(scaled)) * len(start_regimes))]
            t[i] = 0
