"""Tilts the outcome of hidden regimes, which is drawn from the belief and not from a true regime.

An outcome has the score tilt[side of y] * (y^2 + f^2)^power, and is drawn in proportion to that
times its chance. So paths know no true regime, and their rows keep the one that they started with.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from iclq_baselines.gap.proposals.proposal import (
    Controls,
    Draw,
    Proposal,
    Sampling,
    pick,
    power_of,
    step_of,
    total_of,
)
from iclq_baselines.gap.proposals.scalar_values import tilt_toward
from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import kernel, row_times, run
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.blocks import BlockTable
from iclq_gym.model.systems.hidden import HiddenSystem

_LEAST_SQUARES = 1e-12  # in units of the squared size: less on a side shows nothing of it


class HiddenProposal(Proposal):
    """A tilt is [t, side]. Resampling makes up for its not following the belief."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self._system = HiddenSystem.of(solution.problem.system)
        self._scored = np.empty(self._system.table.most_scenarios * solution.problem.regimes)

    def own_values(self, controls_at: Callable[[int], Controls]) -> Floats:
        """As [t, 1, side], whatever the belief."""
        system, problem = self._system, self.solution.problem
        values = self.solution.values.mean(axis=1, keepdims=True)
        for t in reversed(range(problem.steps)):
            (rows, x, u), step = controls_at(t), system.markov_step(t)
            y = np.column_stack([x, u]) @ step.outcomes.T
            chances = rows[:, system.belief_columns] @ step.emission
            later = (chances * y**2 * values[t + 1, 0, (y < 0).astype(int)]).sum(axis=1)
            costs = system.shown.stage(t).cost(x, u) + problem.discount * later
            squares, totals = (np.bincount(x < 0, each, 2) for each in (x**2, costs))
            is_seen = squares > _LEAST_SQUARES
            values[t, 0, is_seen] = np.minimum(totals[is_seen] / squares[is_seen], OVERFLOW)
        return values

    def tilt_toward(self, values: Floats) -> Floats:
        return np.array([tilt_toward(row) for row in values[1:].mean(axis=1)])

    def even_tilt(self) -> Floats:
        return np.ones((1, 2))

    def draw(
        self, t: Ints, at: Controls, f: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Draw:
        drawn, scenarios = Draw.empty(at.regime, 1), np.zeros((1, len(t)), np.uint32)
        points = np.concatenate([at.x[:, None], at.u], axis=1)
        states, uniform = (t, at.regime, points, f), rng.random(len(t))
        _draw(self._table, tuple(sampling), *states, uniform, self._scored, scenarios, *drawn[1:])
        run(self._system.belief_update_calls(scenarios, drawn.regime))
        return drawn


@kernel(allocates=False)
def _draw(
    table_fields: Any,
    sampling_fields: Any,
    t: Ints,
    rows: Floats,
    points: Floats,
    f: Floats,
    uniform: Floats,
    scored: Floats,
    scenarios: Any,
    y: Floats,
    factor: Floats,
    twist: Floats,
) -> None:
    """The outcomes are every regime's scenarios, each with its chance times the belief."""
    table, (tilts, power, _) = BlockTable(*table_fields), sampling_fields
    _, steps, regimes = table.law_of.shape
    centres, room = table.centres[:, 0], len(scored) // regimes
    for i in range(len(t)):
        laws, tilt = table.law_of[0, min(t[i], steps - 1)], tilts[min(t[i], len(tilts) - 1)]
        for regime in range(regimes):
            first, end = table.first_scenario[laws[regime]], table.first_scenario[laws[regime] + 1]
            belief = rows[i, rows.shape[1] - regimes + regime]
            for k in range(room):
                score = 0.0
                if first + k < end:
                    outcome = row_times(centres, first + k, points[i])
                    score = belief * step_of(table.cumulative, first + k, first)
                    score *= tilt[int(outcome < 0)] * power_of(outcome**2 + f[i] ** 2, power)
                scored[regime * room + k] = score
        regime, k = divmod(pick(scored, uniform[i]), room)
        scenarios[0, i] = table.first_scenario[laws[regime]] + k
        total, twist[i] = total_of(scored), 1.0
        if total > 0:  # or else x is 0 for certain, and nothing more will be paid
            y[i, 0] = row_times(centres, scenarios[0, i], points[i])
            square, twist[i] = y[i, 0] ** 2 + f[i] ** 2, tilt[int(y[i, 0] < 0)]
            factor[i] = total / twist[i] * (square / power_of(square, power))
