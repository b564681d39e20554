"""Draws tilted outcomes inside a stepped environment, compiled since it is called at every step.

With y the next x and f the next floor, both divided by the present size, each outcome has the score
(y^2 + f^2)^power. The next pair (regime, side) is drawn with a probability q[pair] in proportion to
tilt[pair] * E[score; pair], raised to a least share; then an outcome within that pair, in
proportion to probability * score. So the path's mass is multiplied by

    discount * (y^2 + f^2) / score * E[score; pair] / q[pair].

A power of 1 is the usual tilt. A power of 0, with an even tilt, draws from the law itself.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from iclq_baselines.gap.paths import SIZE_RANGE
from iclq_gym.envs.dynamics import Dynamics, Packed, deviation
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.noise.law import ROUNDING

# A normal term becomes scenarios on an even grid with a random shift. That has no bias, and for a
# smooth score almost no variance. The grid spans 9 deviations each way; 1e-19 lies beyond.
_NODES, _SPACING = 24, 0.75
PATH, STEP, REGIME, MASS, POINT = range(5)  # the columns of a visit; (x, u) / size starts at POINT


class PathStates(NamedTuple):
    """What `draw_outcomes` updates, each as [paths]."""

    t: Ints
    regime: Ints
    shown_x: Floats  # what the simulator holds: x, cut to the blow-up limit
    x: Floats
    size: Floats
    factor: Floats  # on the mass, since the policy's latest action
    priority: Floats


class Sampling(NamedTuple):
    """How outcomes are drawn."""

    tilt: Floats  # [t, pair], for the state after step t; the last row serves all later steps
    power: float
    least_share: float
    next_floor: float
    discount: float


@njit(cache=True, error_model="numpy")
def draw_outcomes(
    packed: Packed,
    state_arrays: tuple[Any, ...],
    settings: tuple[Any, ...],
    first: int,
    controls: Floats,
    uniform: Floats,
) -> Floats:
    """Advance the paths from `first` on, under their controls, with three uniform draws each.

    `state_arrays` and `settings` are the fields of PathStates and of Sampling. The result has a row
    for each path that was not finished: the visit that it made.
    """
    dynamics, states, sampling = Dynamics(*packed), PathStates(*state_arrays), Sampling(*settings)
    visits, count = np.empty((len(controls), POINT + 1 + controls.shape[1])), 0
    for row in range(len(controls)):
        path = first + row
        if dynamics.horizon and states.t[path] == dynamics.horizon:
            continue
        visit, x, size = visits[count], states.x[path], states.size[path]
        visit[PATH], visit[STEP], visit[REGIME] = path, states.t[path], states.regime[path]
        visit[MASS], visit[POINT] = states.factor[path], x / size
        shown_size = size * BLOW_UP / max(abs(x), BLOW_UP)
        for j in range(controls.shape[1]):
            visit[POINT + 1 + j] = controls[row, j] / shown_size
        _advance(dynamics, states, sampling, path, visit[POINT:], uniform[row])
        count += 1
    return visits[:count]


@njit(cache=True, error_model="numpy")
def _advance(
    dynamics: Dynamics,
    states: PathStates,
    sampling: Sampling,
    path: int,
    point: Floats,
    uniform: Floats,
) -> None:
    t, size = states.t[path], states.size[path]
    for_shift, for_pair, for_outcome = uniform
    law = dynamics.law_of[min(t, len(dynamics.law_of) - 1), states.regime[path]]
    y, probability, branch = _outcomes(dynamics, law, point, for_shift)
    squares = y**2 + (sampling.next_floor / size) ** 2
    scored = probability * (squares if sampling.power == 1 else squares**sampling.power)

    tilt = sampling.tilt[min(t, len(sampling.tilt) - 1)]
    by_pair = _by_pair(dynamics, y, scored, branch)
    shares = by_pair * tilt
    total = shares.sum()
    next_x, states.t[path] = 0.0, t + 1
    if total > 0:
        chances = np.where(shares > 0, np.maximum(shares / total, sampling.least_share), 0.0)
        pair = _pick(chances, for_pair)
        for k in range(len(y)):
            is_on_side = (y[k] < 0) == pair % 2
            scored[k] *= is_on_side * _next_regime_chance(dynamics, branch[k], pair // 2)
        drawn = _pick(scored, for_outcome)
        importance = by_pair[pair] * chances.sum() / chances[pair]
        states.factor[path] *= (
            sampling.discount * squares[drawn] ** (1 - sampling.power) * importance
        )
        states.priority[path] = chances[pair] * total / by_pair[pair]
        states.regime[path] = pair // 2
        next_x = np.sign(y[drawn]) * min(max(abs(y[drawn] * size), 1 / SIZE_RANGE), SIZE_RANGE)
    else:  # x is 0 for certain, and nothing more will be paid
        states.factor[path] = 0.0
    states.x[path], states.shown_x[path] = next_x, min(max(next_x, -BLOW_UP), BLOW_UP)
    states.size[path] = max(np.hypot(next_x, sampling.next_floor), 1 / SIZE_RANGE)


@njit(cache=True, error_model="numpy")
def _outcomes(
    dynamics: Dynamics, law: int, point: Floats, shift: float
) -> tuple[Floats, Floats, Ints]:
    """The values that y = A x + B u can take at the point (x, u), with probability and branch."""
    first, last = dynamics.first_scenario[law], dynamics.first_scenario[law + 1]
    spread = deviation(dynamics, law, point)
    nodes = _NODES if spread > 0 else 1
    count = (last - first) * nodes
    y, probability, branch = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for scenario in range(first, last):
        mean = terms = 0.0
        for j in range(len(point)):
            mean += dynamics.centres[scenario, j] * point[j]
            terms += abs(dynamics.centres[scenario, j] * point[j])
        if abs(mean) <= ROUNDING * terms:
            mean = 0.0
        below = dynamics.cumulative[scenario - 1] if scenario > first else 0.0
        for node in range(nodes):
            k, z = (scenario - first) * nodes + node, (node + shift - nodes / 2) * _SPACING
            y[k], branch[k] = mean + spread * z, dynamics.branch[scenario]
            probability[k] = dynamics.cumulative[scenario] - below
            if spread > 0:
                probability[k] *= _SPACING * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return y, probability, branch


@njit(cache=True)
def _by_pair(dynamics: Dynamics, y: Floats, scored: Floats, branch: Ints) -> Floats:
    """E[score; next pair]."""
    totals = np.zeros(2 * dynamics.successors.shape[1])
    for k in range(len(y)):
        for regime in range(dynamics.successors.shape[1]):
            chance = _next_regime_chance(dynamics, branch[k], regime)
            totals[2 * regime + (y[k] < 0)] += scored[k] * chance
    return totals


@njit(cache=True, inline="always")
def _next_regime_chance(dynamics: Dynamics, branch: int, regime: int) -> float:
    below = dynamics.successors[branch, regime - 1] if regime else 0.0
    return dynamics.successors[branch, regime] - below


@njit(cache=True)
def _pick(weights: Floats, uniform: float) -> int:
    """An index in proportion to the weights; never one of weight 0."""
    left, picked = uniform * weights.sum(), 0
    for index in range(len(weights)):
        if weights[index] > 0:
            picked, left = index, left - weights[index]
            if left < 0:
                break
    return picked
