"""Hidden regimes whose controller sees each (A, B) after it was drawn. That is the evidence."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from iclq_gym.kernels import Calls, helper, kernel
from iclq_gym.model.arrays import Floats, frozen
from iclq_gym.model.noise.hidden_markov import HiddenMarkovStep
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.model.systems.system import Move


@dataclass(frozen=True, eq=False)
class HiddenSystem(BeliefSystem[HiddenMarkovStep]):
    """Its laws are scenarios."""

    step_of = staticmethod(HiddenMarkovStep.of)

    @property
    def sizes(self) -> str:
        return f"{self.shown.sizes} with the regime hidden"

    @cached_property
    def meaning(self) -> bytes:
        return b"hidden" + self.shown.meaning

    @property
    def evidence_columns(self) -> slice:
        return slice(1, 2 + self.controls)

    @property
    def largest_evidence(self) -> float:
        return float(np.abs(self.table.centres).max())

    def draw_evidence(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.choice(self.table.centres[:, 0], shape)

    @cached_property
    def joint_by_scenario(self) -> Floats:
        """The `joint` of each scenario in the table of blocks."""
        table = self.table
        joint = np.empty((len(table.centres), *self.regime_counts * 2))
        for t, laws in enumerate(table.law_of[0]):
            step = self.markov_step(t)
            for law, outcomes in zip(laws, step.outcome_of, strict=True):
                joint[slice(*table.first_scenario[law : law + 2])] = step.joint[outcomes]
        return frozen(joint)

    def belief_update_calls(self, move: Move, regime: Any) -> Calls:
        chances = (self.table.centres, self.joint_by_scenario)
        return [
            partial(_learn, *chances, move.scenarios, np.empty(len(self.start_regimes)), regime)
        ]


@kernel(allocates=False)
def _learn(centres: Floats, joint: Floats, scenarios: Any, later: Floats, rows: Floats) -> None:
    """Write each outcome, and the belief after it, as `next_beliefs` gives it."""
    # Columns are unsigned, which spares Numba a check for a negative index at every access.
    for j in range(centres.shape[2]):
        column = np.uint32(1 + j)
        for i in range(len(rows)):
            rows[i, column] = centres[scenarios[0, i], 0, j]
    first = np.uint32(rows.shape[1] - len(later))  # the first column of the belief
    for i in range(len(rows)):
        total = _weigh(joint, scenarios[0, i], rows, i, first, later)
        if total == 0:  # the belief held the outcome to be impossible
            for j in range(len(later)):
                rows[i, first + j] = 1.0
            total = _weigh(joint, scenarios[0, i], rows, i, first, later)
        for j in range(len(later)):
            rows[i, np.uint32(first + j)] = later[j] / total


@helper()
def _weigh(joint: Floats, scenario: int, rows: Floats, i: int, first: Any, later: Floats) -> float:
    """Write the chance of the scenario with each next regime, and return their sum."""
    total = 0.0
    for j in range(len(later)):
        chance = 0.0
        for regime in range(len(later)):
            chance += rows[i, np.uint32(first + regime)] * joint[scenario, regime, j]
        later[j], total = chance, total + chance
    return total
