"""The start, the cost and the step z' = F (z, v) of blocks, for a batch of episodes, compiled.

The arrays of the table are those of `BlockTable`. States z and controls v have a row for each
episode, with the blocks side by side. Many short loops over the batch run several times faster than
one long one, and unsigned indices spare Numba its check for negative ones.
"""

from typing import Any

import numpy as np

from iclq_gym.kernels import clip, kernel, row_size, row_times
from iclq_gym.limits import BLOW_UP, LARGEST_COST
from iclq_gym.model.arrays import Bools, Floats, Ints

_LARGEST_X = 1e50  # so that x^2 times a problem's numbers stays finite
_BELOW_ONE = 1 - 1e-15  # a uniform draw that rounds to 1 would pass the last regime
_FEW_SCENARIOS = 32  # up to this many, counting beats a binary search

Indices = Any  # of uint32, as [blocks, batch]


@kernel(allocates=False)
def restart(
    start_counts: Ints,
    start_z: Floats,
    start_regimes: Ints,
    chosen: Bools,
    uniform: Floats,
    t: Ints,
    regime: Ints,
    z: Floats,
) -> None:
    """Draw a start for the chosen episodes. One number chooses a block's state and its regime."""
    m = start_z.shape[2]
    for block in range(len(start_z)):
        states, regimes = start_counts[block, 0], start_counts[block, 1]
        for i in range(len(t)):
            if chosen[i]:
                scaled = uniform[i, block] * states
                start, rest = np.uint32(scaled), (scaled - np.floor(scaled)) * regimes
                t[i], regime[i, block] = 0, start_regimes[block, np.uint32(rest)]
                for j in range(m):
                    z[i, np.uint32(block * m + j)] = start_z[block, start, j]


@kernel(allocates=False)
def charge(
    cost_of: Ints, costs: Floats, t: Ints, z: Floats, v: Floats, points: Floats, cost: Floats
) -> None:
    """Write the points (z, v) as columns [blocks, m + n, batch], and the sum of their costs."""
    blocks, width, count = points.shape
    m, last_step = z.shape[1] // blocks, cost_of.shape[1] - 1
    for i in range(count):
        cost[i] = 0.0
    for block in range(blocks):
        for j in range(width):
            rows, column = (z, block * m + j) if j < m else (v, block * (width - m) + j - m)
            for i in range(count):
                points[block, j, i] = rows[i, np.uint32(column)]
            for k in range(j + 1):
                twice = 2.0 if k < j else 1.0
                if last_step:
                    for i in range(count):
                        weight = twice * costs[cost_of[block, min(t[i], last_step)], j, k]
                        cost[i] += weight * points[block, j, i] * points[block, k, i]
                else:
                    weight = twice * costs[cost_of[block, 0], j, k]
                    for i in range(count):
                        cost[i] += weight * points[block, j, i] * points[block, k, i]


@kernel(allocates=False)
def draw_scenarios(
    law_of: Ints,
    first_scenario: Ints,
    cumulative: Floats,
    t: Ints,
    regime: Ints,
    uniform: Floats,
    laws: Indices,
    scenarios: Indices,
) -> None:
    """Write each law, and its first scenario whose running total is above the draw."""
    blocks, steps, regimes = law_of.shape
    for block in range(blocks):
        only_law = law_of[block, 0, 0]
        first, end = first_scenario[only_law], first_scenario[only_law + 1]
        if steps * regimes == 1 and end - first <= _FEW_SCENARIOS:
            for i in range(len(t)):
                laws[block, i], scenarios[block, i] = only_law, first
            for k in range(first, end - 1):
                total = cumulative[k]
                for i in range(len(t)):
                    scenarios[block, i] += total <= uniform[i, block]
            continue
        for i in range(len(t)):
            law = law_of[block, min(t[i], steps - 1), int(regime[i, block])]
            drawn, left = first_scenario[law], first_scenario[law + 1] - first_scenario[law]
            while left > _FEW_SCENARIOS:
                half = left >> 1
                drawn += half * (cumulative[drawn + half - 1] <= uniform[i, block])
                left -= half
            for k in range(np.uint32(drawn), np.uint32(drawn + left - 1)):
                drawn += cumulative[k] <= uniform[i, block]
            laws[block, i], scenarios[block, i] = law, drawn


@kernel(allocates=False)
def draw_regimes(
    first_scenario: Ints,
    cumulative: Floats,
    branch: Ints,
    successors: Floats,
    uniform: Floats,
    laws: Indices,
    scenarios: Indices,
    regime: Ints,
) -> None:
    """Write the next regimes. Where a draw fell inside its scenario's share is uniform again."""
    for block in range(len(laws)):
        for i in range(len(regime)):
            k = scenarios[block, i]
            below = cumulative[k - 1] if k > first_scenario[laws[block, i]] else 0.0
            level = min((uniform[i, block] - below) / (cumulative[k] - below), _BELOW_ONE)
            passed = 0
            for candidate in range(successors.shape[1] - 1):
                passed += successors[branch[k], candidate] <= level
            regime[i, block] = passed


@kernel(allocates=False)
def move_scalars(centres: Floats, scenarios: Indices, points: Floats, z: Floats) -> None:
    """For m = 1, write the mean of the next z within its scenario."""
    for block in range(len(points)):
        for i in range(len(z)):
            total = 0.0
            for j in range(points.shape[1]):
                total += centres[scenarios[block, i], 0, j] * points[block, j, i]
            z[i, block] = total


@kernel(allocates=False)
def shake_scalars(
    first_spread: Ints, spreads: Floats, laws: Indices, points: Floats, normal: Floats, z: Floats
) -> None:
    """For m = 1, add the normal terms. Their sum is one normal variable."""
    for block in range(len(points)):
        for i in range(len(z)):
            deviation = 0.0
            for term in range(first_spread[laws[block, i]], first_spread[laws[block, i] + 1]):
                loading = 0.0
                for j in range(points.shape[1]):
                    loading += spreads[np.uint32(term), 0, j] * points[block, j, i]
                deviation = np.hypot(deviation, loading)
            z[i, block] += deviation * normal[i, block, 0]


@kernel(allocates=False, reorders=True)
def move_vectors(
    centres: Floats,
    first_spread: Ints,
    spreads: Floats,
    laws: Indices,
    scenarios: Indices,
    points: Floats,
    normal: Floats,
    point: Floats,
    z: Floats,
) -> None:
    """Write the next z for any m, with a normal for each term. `point` is room for one."""
    m = centres.shape[1]
    for block in range(len(points)):
        for i in range(len(z)):
            for j in range(len(point)):
                point[j] = points[block, j, i]
            for row in range(m):
                z[i, block * m + row] = row_times(centres[scenarios[block, i]], row, point)
            first = first_spread[laws[block, i]]
            for term in range(first_spread[laws[block, i] + 1] - first):
                loadings, weight = spreads[first + term], normal[i, block, term]
                for row in range(m):
                    z[i, block * m + row] += weight * row_times(loadings, row, point)


@kernel(allocates=False)
def arrive(
    terminal: Floats, horizon: int, discount: float, t: Ints, z: Floats, cost: Floats, flags: Bools
) -> None:
    """Count the step, and write the flags [2, batch]: at the horizon, and blown up.

    The last step's cost gains the terminal cost, times the discount, so that discounted rewards
    sum to the problem's cost.
    """
    blocks, m, _ = terminal.shape
    for i in range(len(t)):
        t[i] += 1
        flags[0, i], flags[1, i] = t[i] == horizon, row_size(z, i) > BLOW_UP
        cost[i] = clip(cost[i], 0.0, LARGEST_COST)
    for i in range(len(t)):
        if flags[1, i]:
            for j in range(z.shape[1]):
                z[i, j] = clip(z[i, j], -_LARGEST_X, _LARGEST_X)
        if flags[0, i]:
            final = 0.0
            for block in range(blocks):
                for j in range(m):
                    for k in range(m):
                        weight = discount * terminal[block, j, k]
                        final += weight * z[i, block * m + j] * z[i, block * m + k]
            cost[i] = clip(cost[i] + final, cost[i], LARGEST_COST)
