"""Tilts the outcome of hidden regimes whose laws are scenarios."""

from typing import Any

import numpy as np

from iclq_baselines.gap.proposals.belief import BeliefProposal
from iclq_baselines.gap.proposals.proposal import (
    Controls,
    Draw,
    Sampling,
    pick,
    power_of,
    step_of,
    total_of,
)
from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import kernel, row_times, run
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.blocks import BlockTable
from iclq_gym.model.systems.hidden import HiddenSystem
from iclq_gym.model.systems.system import Move


class HiddenProposal(BeliefProposal):
    """The belief of a path does not depend on its controls."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self._system = HiddenSystem.of(solution.problem.system)
        self._scored = np.empty(self._system.table.most_scenarios * solution.problem.regimes)

    def draw(
        self, t: Ints, at: Controls, f: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Draw:
        drawn, scenarios = Draw.empty(at.regime, 1), np.zeros((1, len(t)), np.uint32)
        points = np.concatenate([at.x[:, None], at.u], axis=1)
        states, uniform = (t, at.regime, points, f), rng.random(len(t))
        _draw(self._table, tuple(sampling), *states, uniform, self._scored, scenarios, *drawn[1:])
        move = Move(t, scenarios, points.T[None], drawn.y)
        run(self._system.belief_update_calls(move, drawn.regime))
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
