"""Tilts one part's outcome at each step. A scalar state is a single part.

With y in the hidden coordinates, part p has the score s[p] = (y[p]^2 + f^2 / m)^power. A cell is a
part with its next pair (regime, side). One cell is chosen with a probability q in proportion to
tilt * E[s; cell], raised to a least share. Its part is drawn within that pair in proportion to
probability * s, and the others from their laws. Beside the law itself, the draw has the density

    sum over p of  s[p] * q[cell of p] / E[s; cell of p].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.gap.proposals.proposal import (
    NORMAL_NODES,
    Controls,
    Draw,
    Proposal,
    Sampling,
    normal_node,
    pick,
    power_of,
    raise_rare_shares,
    step_of,
)
from iclq_baselines.gap.proposals.scalar_values import own_values, tilt_toward
from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import helper, kernel
from iclq_gym.model.arrays import Floats, Ints, stack_padded
from iclq_gym.model.blocks import BlockTable
from iclq_gym.model.noise.law import ROUNDING
from iclq_gym.model.systems.system import as_rows

_DRAWS = 4  # uniform ones, for each part:
_SHIFT, _OUTCOME, _NEXT_REGIME, _CELL = range(_DRAWS)


class _Work(NamedTuple):
    """Room for the work on one path. The first four list the outcomes of one part."""

    y: Floats
    probability: Floats
    scored: Floats  # probability * score
    branch: Ints
    laws: Ints  # [parts]
    mean_scores: Floats  # [cells]: E[s; cell]
    shares: Floats  # [cells]: q, before it is scaled to a sum of 1
    columns: Floats  # the table's centres as [1 + n, scenarios], for loops over the scenarios


class PartsProposal(Proposal):
    """A tilt is [t, part, pair]."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        system, self._parts = solution.problem.system, solution.parts or (solution,)
        self._of_states = system.state_rotation
        self._of_controls = system.control_rotation._replace(clears_rounding=True)
        table, cells = system.table, 2 * len(self._parts) * solution.problem.regimes
        outcomes = table.most_scenarios * (NORMAL_NODES if table.most_terms else 1)
        lists = (*np.empty((3, outcomes)), np.empty(outcomes, np.int64))
        laws = np.empty(len(self._parts), np.int64)
        self._work = (*lists, laws, *np.empty((2, cells)), table.centres[:, 0].T.copy())

    def own_values(self, controls_at: Callable[[int], Controls]) -> Any:
        def by_part(t: int) -> list[Controls]:
            regime, z, v = self._hidden(controls_at(t))
            controls = np.split(v, len(self._parts), axis=1)
            return [
                Controls(regime[:, k], z[:, k], controls[k][:, : part.problem.controls])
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

    def draw(
        self, t: Ints, at: Controls, f: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Draw:
        regime, z, v = self._hidden(at)
        uniform, drawn = rng.random((*z.shape, _DRAWS)), Draw.empty(regime, len(self._parts))
        _draw(self._table, self._work, tuple(sampling), t, z, v, f, uniform, *drawn)
        return Draw(drawn.regime, self._of_states.shown(drawn.y), drawn.factor, drawn.twist)

    def _hidden(self, at: Controls) -> Controls:
        """As rows, with the parts side by side."""
        z, v = self._of_states.hidden(as_rows(at.x)), self._of_controls.hidden(at.u)
        return Controls(as_rows(at.regime), z, v)


@kernel(allocates=False)
def _draw(
    table_fields: Any,
    work_fields: Any,
    sampling_fields: Any,
    t: Ints,
    z: Floats,
    v: Floats,
    f: Floats,
    uniform: Floats,
    regime: Ints,
    y: Floats,
    factor: Floats,
    twist: Floats,
) -> None:
    table, work = BlockTable(*table_fields), _Work(*work_fields)
    tilt, power, least_share = sampling_fields
    _, parts, pairs = tilt.shape
    n, listed = v.shape[1] // parts, 0
    for i in range(len(t)):
        step, tilt_row = min(t[i], table.law_of.shape[1] - 1), min(t[i], len(tilt) - 1)
        offset = f[i] ** 2 / parts
        for part in range(parts):
            work.laws[part] = table.law_of[part, step, regime[i, part]]
            point = (z[i, part], v[i, part * n : (part + 1) * n])
            listed = _list_outcomes(table, work, work.laws[part], point, uniform[i, part, _SHIFT])
            _score(work, listed, offset, power)
            _sum_by_pair(table.successors, work, listed, part * pairs, pairs)
            for pair in range(pairs):
                cell = part * pairs + pair
                work.shares[cell] = tilt[tilt_row, part, pair] * work.mean_scores[cell]
            if parts > 1:  # from its own law, in case that another part is chosen
                drawn = pick(work.probability[:listed], uniform[i, part, _OUTCOME])
                y[i, part], regime[i, part] = work.y[drawn], 0
                for earlier in range(pairs // 2 - 1):
                    running_total = table.successors[work.branch[drawn], earlier]
                    regime[i, part] += running_total <= uniform[i, part, _NEXT_REGIME]
        total = raise_rare_shares(work.shares, least_share)
        if not total > 0:  # x is 0 for certain, and nothing more will be paid
            twist[i] = 1.0
            continue

        part, pair = divmod(pick(work.shares, uniform[i, 0, _CELL]), pairs)
        if part < parts - 1:  # the last part's are still listed
            point = (z[i, part], v[i, part * n : (part + 1) * n])
            listed = _list_outcomes(table, work, work.laws[part], point, uniform[i, part, _SHIFT])
            _score(work, listed, offset, power)
        _keep_pair(table.successors, work, listed, pair)
        y[i, part] = work.y[pick(work.scored[:listed], uniform[i, part, _OUTCOME])]
        regime[i, part] = pair // 2

        square = scores = density = 0.0
        for part in range(parts):
            cell = part * pairs + 2 * regime[i, part] + (y[i, part] < 0)
            square += y[i, part] ** 2 + offset
            if work.mean_scores[cell] > 0:
                score = power_of(y[i, part] ** 2 + offset, power)
                scores += score
                density += score * (work.shares[cell] / work.mean_scores[cell])
        factor[i], twist[i] = square / density * total, density / scores


@helper()
def _list_outcomes(
    table: BlockTable, work: _Work, law: int, point: tuple[float, Floats], shift: float
) -> int:
    """List the values that a part's y = A z + B v can take, and return how many there are."""
    (z, v), y, terms = point, work.y, work.scored
    first = table.first_scenario[law]
    count = table.first_scenario[law + 1] - first
    for k in range(count):
        y[k] = terms[k] = 0.0
    for j in range(len(work.columns)):
        column, entry = work.columns[j, first:], v[j - 1] if j else z
        for k in range(count):
            y[k] += column[k] * entry
            terms[k] += abs(column[k] * entry)
    for k in range(count):
        y[k] *= abs(y[k]) > ROUNDING * terms[k]
        work.probability[k] = step_of(table.cumulative, first + k, first)
        work.branch[k] = table.branch[first + k]

    variance = 0.0
    for term in range(table.first_spread[law], table.first_spread[law + 1]):
        loading = table.spreads[term, 0, 0] * z
        for j in range(len(v)):
            loading += table.spreads[term, 0, j + 1] * v[j]
        variance += loading**2
    if not variance > 0:
        return count
    for outcome in range(count * NORMAL_NODES - 1, -1, -1):  # backward, so that none is overwritten
        k, node = divmod(outcome, NORMAL_NODES)
        normal, chance = normal_node(node, shift)
        y[outcome], work.branch[outcome] = y[k] + np.sqrt(variance) * normal, work.branch[k]
        work.probability[outcome] = work.probability[k] * chance
    return count * NORMAL_NODES


@helper()
def _score(work: _Work, listed: int, offset: float, power: int) -> None:
    for k in range(listed):
        work.scored[k] = work.probability[k]
    for _ in range(power):
        for k in range(listed):
            work.scored[k] *= work.y[k] ** 2 + offset


@helper()
def _sum_by_pair(successors: Floats, work: _Work, listed: int, first: int, pairs: int) -> None:
    """Write one part's mean scores. Outcomes on one branch mostly stand together."""
    totals = work.mean_scores[first:]
    for pair in range(pairs):
        totals[pair] = 0.0
    above = below = 0.0
    for k in range(listed):
        above += work.scored[k] * (work.y[k] >= 0)
        below += work.scored[k] * (work.y[k] < 0)
        if k + 1 == listed or work.branch[k + 1] != work.branch[k]:
            for regime in range(pairs // 2):
                chance = step_of(successors[work.branch[k]], regime, 0)
                totals[2 * regime] += chance * above
                totals[2 * regime + 1] += chance * below
            above = below = 0.0


@helper()
def _keep_pair(successors: Floats, work: _Work, listed: int, pair: int) -> None:
    """Multiply each outcome's score by its chance of leading to that pair."""
    regime, side = divmod(pair, 2)
    for k in range(listed):
        work.scored[k] *= (work.y[k] < 0) == side
    for k in range(listed if successors.shape[1] > 1 else 0):
        work.scored[k] *= step_of(successors[work.branch[k]], regime, 0)
