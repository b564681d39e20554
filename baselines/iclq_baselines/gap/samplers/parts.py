"""Tilts one part's outcome at each step. A scalar state is a single part.

With y the next hidden state and f the next floor, both divided by the present size, part p has the
score s[p] = (y[p]^2 + f^2 / m)^power. A cell is a part with its next pair (regime, side). One cell
is chosen with a probability q in proportion to tilt * E[s; cell], raised to a least share. Its part
is drawn within that pair in proportion to probability * s, and the others from their laws. Beside
the law itself, the draw then has the density

    sum over p of  s[p] * q[cell of p] / E[s; cell of p],

so the path's mass is multiplied by discount * (|y|^2 + f^2) / that density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.gap.samplers.path_states import (
    PathStates,
    move,
    multiply,
    pick,
    raise_rare_shares,
    record_visit,
    squared,
    step_of,
    visit_width,
)
from iclq_baselines.gap.samplers.sampler import Controls, Sampler, Sampling
from iclq_baselines.gap.samplers.scalar_guide import own_values, tilt_toward
from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import helper, kernel
from iclq_gym.model.arrays import Floats, Ints, stack_padded
from iclq_gym.model.blocks import BlockTable
from iclq_gym.model.noise.law import ROUNDING
from iclq_gym.model.rotations import ROTATION_ROUNDING
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem

# A normal term becomes scenarios on an even grid with a random shift. That has no bias, and for a
# smooth score almost no variance. The grid spans 9 deviations each way; 1e-19 lies beyond.
_NODES, _SPACING = 24, 0.75
_DRAWS = 4  # uniform ones, for each part:
_SHIFT, _OUTCOME, _NEXT_REGIME, _CELL = range(_DRAWS)


class PartsSampler(Sampler):
    """A tilt is [t, part, pair]."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        problem, self._parts = solution.problem, solution.parts or (solution,)
        scalars = tuple(ScalarSystem.of(part.problem.system) for part in self._parts)
        unmixed = PartsSystem(scalars, np.eye(problem.states), np.eye(problem.controls))
        self._system = PartsSystem.of(problem.system) if problem.parts else unmixed
        self._dynamics = tuple(problem.system.table)
        rotations = (self._system.Q, self._system.Q.T, self._system.padded_M.T)
        self._rotations = tuple(np.array(matrix, order="C") for matrix in rotations)
        laws = problem.system.table
        nodes = _NODES if laws.spreads.size else 1
        self._most_outcomes = nodes * int(np.diff(laws.first_scenario).max())

    def own_values(self, controls_at: Callable[[int], Controls]) -> Any:
        def by_part(t: int) -> list[Controls]:
            regime, x, u = controls_at(t)
            z = self._system.hidden_states(x.reshape(len(x), len(self._parts)))
            v, regime = self._system.hidden_controls(u), regime.reshape(z.T.shape)
            return [
                Controls(regime[:, k], z[k], v[k, : part.problem.controls].T)
                for k, part in enumerate(self._parts)
            ]

        values = own_values(self._parts, by_part)
        return values if self.solution.parts else values[0]

    def tilt_toward(self, values: Any) -> Floats:
        by_step = stack_padded(values if self.solution.parts else [values], 0.0).swapaxes(0, 1)
        tilts = [tilt_toward(row) for row in self._after_each_step(by_step)]
        return np.reshape(tilts, (len(tilts), len(self._parts), -1))

    def even_tilt(self) -> Floats:
        return np.ones((1, len(self._parts), 2 * self.solution.problem.regimes))

    def advance(
        self,
        states: tuple[Any, ...],
        sampling: tuple[Any, ...],
        first: int,
        controls: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        uniform = rng.random((len(controls), len(self._parts), _DRAWS))
        model = (
            self._dynamics,
            self.solution.problem.horizon or 0,
            self._rotations,
            self._most_outcomes,
        )
        return _advance(*model, states, sampling, first, controls, uniform)


class _Outcomes(NamedTuple):
    """The values that one part's y can take. The arrays have room for those of any part."""

    y: Floats
    probability: Floats
    scored: Floats  # probability * score
    branch: Ints


class _Draw(NamedTuple):
    """The work on one path; all paths share these arrays."""

    points: Floats  # [parts, 1 + widest]: (z, v) / size
    laws: Ints  # [parts]
    mean_scores: Floats  # [parts, pairs]: E[s; cell]
    shares: Floats  # [parts, pairs]: q, before it is scaled to a sum of 1
    y: Floats  # [parts]


@kernel()
def _advance(
    packed: tuple[Any, ...],
    horizon: int,
    rotations: tuple[Floats, ...],
    most_outcomes: int,
    state_arrays: tuple[Any, ...],
    settings: tuple[Any, ...],
    first: int,
    controls: Floats,
    uniform: Floats,
) -> Floats:
    parts, states, sampling = BlockTable(*packed), PathStates(*state_arrays), Sampling(*settings)
    Q, to_z, to_v = rotations
    count, pairs = sampling.tilt.shape[1:]
    numbers, cells = np.empty((3, most_outcomes)), np.empty((2, count, pairs))
    outcomes = _Outcomes(numbers[0], numbers[1], numbers[2], np.empty(most_outcomes, np.int64))
    points = np.empty((count, parts.centres.shape[2]))
    draw = _Draw(points, np.empty(count, np.int64), cells[0], cells[1], np.empty(count))
    z, v = np.empty(count), np.empty(len(to_v))
    visits, made = np.empty((len(controls), visit_width(states, controls.shape[1]))), 0
    for row in range(len(controls)):
        path = first + row
        if horizon and states.t[path] == horizon:
            continue
        point = record_visit(states, path, controls[row], visits[made])
        made += 1
        _rotate(to_z, point[:count], z)
        _rotate(to_v, point[count:], v)
        for part in range(count):
            points[part, 0] = z[part]
            for j in range(1, points.shape[1]):
                points[part, j] = v[part * (points.shape[1] - 1) + j - 1]
        _draw_next(parts, states, sampling, path, uniform[row], outcomes, draw)
        multiply(Q, draw.y, z)
        move(states, path, z, sampling.next_floor)
    return visits[:made]


@kernel()
def _rotate(matrix: Floats, vector: Floats, hidden: Floats) -> None:
    multiply(matrix, vector, hidden)
    least = ROTATION_ROUNDING * np.sqrt(squared(vector))
    for j in range(len(hidden)):
        hidden[j] *= abs(hidden[j]) > least


@kernel()
def _draw_next(
    parts: BlockTable,
    states: PathStates,
    sampling: Sampling,
    path: int,
    uniform: Floats,
    outcomes: _Outcomes,
    draw: _Draw,
) -> None:
    """Write y, the next regimes, the factor and the priority."""
    t, regime, (count, pairs) = states.t[path], states.regime[path], draw.shares.shape
    tilt = sampling.tilt[min(t, len(sampling.tilt) - 1)]
    offset, listed = (sampling.next_floor / states.size[path]) ** 2 / count, 0
    for part in range(count):
        draw.laws[part] = parts.law_of[part, min(t, parts.law_of.shape[1] - 1), regime[part]]
        listed = _list_outcomes(parts, draw, part, uniform[part, _SHIFT], outcomes)
        _score(outcomes, listed, offset, sampling.power)
        _sum_by_pair(parts.successors, outcomes, listed, draw.mean_scores[part])
        for pair in range(pairs):
            draw.shares[part, pair] = tilt[part, pair] * draw.mean_scores[part, pair]
        drawn = pick(outcomes.probability[:listed], uniform[part, _OUTCOME])
        draw.y[part], regime[part] = outcomes.y[drawn], 0
        for earlier in range(pairs // 2 - 1):
            running_total = parts.successors[outcomes.branch[drawn], earlier]
            regime[part] += running_total <= uniform[part, _NEXT_REGIME]
    total = raise_rare_shares(draw.shares.reshape(-1), sampling.least_share)
    if not total > 0:  # x is 0 for certain, and nothing more will be paid
        states.factor[path] = 0.0
        return

    part, pair = divmod(pick(draw.shares.reshape(-1), uniform[0, _CELL]), pairs)
    if part < count - 1:  # the last part's are still listed
        listed = _list_outcomes(parts, draw, part, uniform[part, _SHIFT], outcomes)
        _score(outcomes, listed, offset, sampling.power)
    for k in range(listed):
        chance = step_of(parts.successors[outcomes.branch[k]], pair // 2, 0)
        outcomes.scored[k] *= chance * ((outcomes.y[k] < 0) == pair % 2)
    draw.y[part] = outcomes.y[pick(outcomes.scored[:listed], uniform[part, _OUTCOME])]
    regime[part] = pair // 2

    scores = weighted = 0.0
    for part in range(count):
        score = (draw.y[part] ** 2 + offset) ** sampling.power
        pair = 2 * regime[part] + (draw.y[part] < 0)
        if draw.mean_scores[part, pair] > 0:
            scores += score
            weighted += score * (draw.shares[part, pair] / draw.mean_scores[part, pair])
    states.factor[path] *= sampling.discount * (squared(draw.y) + count * offset) / weighted * total
    states.priority[path] = weighted / scores


@kernel()
def _list_outcomes(
    parts: BlockTable, draw: _Draw, part: int, shift: float, outcomes: _Outcomes
) -> int:
    """List the values that a part's y = A z + B v can take, and return how many there are."""
    law, width = draw.laws[part], draw.points.shape[1]
    variance = 0.0
    for term in range(parts.first_spread[law], parts.first_spread[law + 1]):
        loading = 0.0
        for j in range(width):
            loading += parts.spreads[term, 0, j] * draw.points[part, j]
        variance += loading**2
    first, last, listed = (
        parts.first_scenario[law],
        parts.first_scenario[law + 1],
        0,
    )
    for scenario in range(first, last):
        mean = terms = 0.0
        for j in range(width):
            product = parts.centres[scenario, 0, j] * draw.points[part, j]
            mean, terms = mean + product, terms + abs(product)
        mean *= abs(mean) > ROUNDING * terms
        below = parts.cumulative[scenario - 1] if scenario > first else 0.0
        for node in range(_NODES if variance > 0 else 1):
            y, probability = mean, parts.cumulative[scenario] - below
            if variance > 0:
                normal = (node + shift - _NODES / 2) * _SPACING
                y += np.sqrt(variance) * normal
                probability *= _SPACING * np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)
            outcomes.y[listed], outcomes.probability[listed] = y, probability
            outcomes.branch[listed] = parts.branch[scenario]
            listed += 1
    return listed


@helper(inline=True)
def _score(outcomes: _Outcomes, listed: int, offset: float, power: int) -> None:
    y, probability, scored = outcomes[:3]
    for k in range(listed):
        scored[k] = probability[k]
    for _ in range(power):  # several times quicker than a call of pow
        for k in range(listed):
            scored[k] *= y[k] ** 2 + offset


@helper(inline=True)
def _sum_by_pair(successors: Floats, outcomes: _Outcomes, listed: int, totals: Floats) -> None:
    """E[score; next pair]. Outcomes on one branch mostly stand together, and are summed first."""
    for pair in range(len(totals)):
        totals[pair] = 0.0
    above = below = 0.0
    for k in range(listed):
        above += outcomes.scored[k] * (outcomes.y[k] >= 0)
        below += outcomes.scored[k] * (outcomes.y[k] < 0)
        if k + 1 == listed or outcomes.branch[k + 1] != outcomes.branch[k]:
            for regime in range(len(totals) // 2):
                chance = step_of(successors[outcomes.branch[k]], regime, 0)
                totals[2 * regime] += chance * above
                totals[2 * regime + 1] += chance * below
            above = below = 0.0
