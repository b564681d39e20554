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


@njit(cache=True, error_model="numpy")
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
    """Step every (t, regime, x) in place. The rows of `flags` are: at the horizon, blown up.

    Short loops over the batch run several times faster than one long one, and unsigned indices
    spare Numba its check for negative ones.
    """
    index, costs, starts, running, centres, spreads, branch, successors, horizon, terminal = tables
    count, n, regimes = len(x), u.shape[1], successors.shape[1]
    laws, own = np.zeros(count, np.uint32), np.zeros(count, np.uint32)
    if index.size > 2:
        for i in range(count):
            stage = min(t[i], len(index) - 1)
            laws[i], own[i] = index[stage, regime[i]], index[stage, regimes]
    point = np.empty((n + 1, count))
    for i in range(count):
        point[0, i] = x[i]
    for j in range(n):
        for i in range(count):
            point[j + 1, i] = u[i, j]

    _charge(costs, own, point, cost)
    drawn = _draw(starts, running, laws, uniform)
    x[:] = 0.0
    for j in range(n + 1):
        for i in range(count):
            x[i] += centres[drawn[i], j] * point[j, i]
    for i in range(len(normal)):
        deviation = 0.0
        for term in range(starts[laws[i], 1], starts[laws[i] + 1, 1]):
            loading = 0.0
            for j in range(n + 1):
                loading += spreads[term, j] * point[j, i]
            deviation = np.hypot(deviation, loading)
        x[i] += deviation * normal[i]

    if regimes > 1:  # where a draw fell inside its scenario's share is uniform again
        for i in range(count):
            k = drawn[i]
            below = running[k - 1] if k > starts[laws[i], 0] else 0.0
            level = min((uniform[i] - below) / (running[k] - below), 1 - 1e-15)
            regime[i] = 0
            for candidate in range(regimes - 1):
                regime[i] += successors[branch[k], candidate] <= level

    for i in range(count):
        t[i] += 1
        flags[0, i], flags[1, i] = t[i] == horizon, abs(x[i]) > BLOW_UP
    for i in range(count):
        x[i] = min(max(x[i], -1e50), 1e50)
        cost[i] = min(max(cost[i], 0.0) + flags[0, i] * terminal * x[i] * x[i], _LARGEST_COST)


@njit(cache=True)
def _charge(costs: Floats, own: Any, point: Floats, cost: Floats) -> None:
    cost[:] = 0.0
    for j in range(len(point)):
        for k in range(j + 1):
            twice = 2.0 if k < j else 1.0
            if len(costs) == 1:
                weight = twice * costs[0, j, k]
                for i in range(len(cost)):
                    cost[i] += weight * point[j, i] * point[k, i]
            else:
                for i in range(len(cost)):
                    cost[i] += twice * costs[own[i], j, k] * point[j, i] * point[k, i]


@njit(cache=True)
def _draw(starts: Ints, running: Floats, laws: Any, uniform: Floats) -> Any:
    """Each row's scenario: the first of its law whose running total is above its draw."""
    drawn = np.zeros(len(laws), np.uint32)
    if len(starts) == 2 and len(running) <= 32:
        for total in running[:-1]:
            for i in range(len(drawn)):
                drawn[i] += total <= uniform[i]
        return drawn
    for i in range(len(drawn)):
        k, left = starts[laws[i], 0], starts[laws[i] + 1, 0] - starts[laws[i], 0]
        while left > 1:  # a binary search without branches to mispredict
            half = left >> 1
            k += half * (running[k + half - 1] <= uniform[i])
            left -= half
        drawn[i] = k
    return drawn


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
            x[i] = start_x[np.uint32(scaled)]
            regime[i] = start_regimes[np.uint32((scaled - np.floor(scaled)) * len(start_regimes))]
            t[i] = 0
