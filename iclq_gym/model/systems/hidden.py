"""A scalar state whose regime is hidden. The controller sees each (A, B) after it was drawn.

Where other systems have a regime, this one has a row of floats with all that is known of it:

    [the true regime, the last (A, B), the belief over the regimes]

The last (A, B) is 0 at the start. No observation shows the true regime.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from iclq_gym.kernels import Calls, helper, kernel
from iclq_gym.model.arrays import Bools, Floats, Ints, frozen
from iclq_gym.model.blocks import Block
from iclq_gym.model.noise.hidden_markov import HiddenMarkovStep
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.model.systems.system import OneBlockSystem, Starts


@dataclass(frozen=True, eq=False)
class HiddenSystem(OneBlockSystem):
    """It is no ScalarSystem, so that nothing can take its regime for one that is seen."""

    hides_regime = True

    shown: ScalarSystem  # the same, if the regime were seen
    start_x: Floats
    start_regimes: Floats  # and so the first belief

    @classmethod
    def hiding(cls, shown: ScalarSystem) -> "HiddenSystem":
        """For a system whose laws are scenarios, with the next regime drawn apart from them."""
        return cls(shown, shown.start_x, shown.start_regimes)

    @property
    def state_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def controls(self) -> int:
        return self.shown.controls

    @property
    def sizes(self) -> str:
        return f"{self.shown.sizes} with the regime hidden"

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.shown.blocks

    @cached_property
    def meaning(self) -> bytes:
        return b"hidden" + self.shown.meaning

    @property
    def outcome_columns(self) -> slice:
        """Where a row has the last (A, B)."""
        return slice(1, 2 + self.controls)

    @property
    def belief_columns(self) -> slice:
        """Where it has the belief."""
        return slice(2 + self.controls, 2 + self.controls + len(self.start_regimes))

    def markov_step(self, t: int) -> HiddenMarkovStep:
        """The chances during a step."""
        return self.markov_steps[self.shown.stage(t).laws]

    @cached_property
    def markov_steps(self) -> dict[Any, HiddenMarkovStep]:
        """The distinct ones, by the laws of their stages."""
        distinct = dict.fromkeys(stage.laws for stage in self.shown.stages)
        return {laws: HiddenMarkovStep.of(laws) for laws in distinct}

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

    def with_evidence(self, regime: Any) -> Floats:
        rows = np.zeros((*np.shape(regime), self.belief_columns.stop))
        rows[..., 0], rows[..., self.belief_columns] = regime, self.start_regimes
        return rows

    def known_regime(self, regime: Any) -> Floats:
        rows = self.with_evidence(regime)
        rows[..., self.belief_columns] = rows[..., :1] == np.arange(len(self.start_regimes))
        return rows

    def true_regime(self, regime: Any) -> Ints:
        return regime[..., 0].astype(np.int64)

    def belief_reset_calls(self, chosen: Bools, regime: Any) -> Calls:
        return [partial(_forget, self.with_evidence(0), chosen, regime)]

    def belief_update_calls(self, scenarios: Any, regime: Any) -> Calls:
        later = np.empty(len(self.start_regimes))
        return [
            partial(_learn, self.table.centres, self.joint_by_scenario, scenarios, later, regime)
        ]

    def draw_starts(self, count: int, rng: np.random.Generator) -> tuple[Any, Floats]:
        regime, x = super().draw_starts(count, rng)
        return self.with_evidence(regime), x

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        starts = super().starts(count, rng)
        return starts._replace(regime=self.with_evidence(starts.regime))

    def draw_regimes(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        rows = self.with_evidence(super().draw_regimes(shape, rng))
        rows[..., self.outcome_columns] = rng.choice(self.table.centres[:, 0], shape)
        rows[..., self.belief_columns] = rng.dirichlet(np.ones(len(self.start_regimes)), shape)
        return rows


@kernel(allocates=False)
def _forget(first_row: Floats, chosen: Bools, rows: Floats) -> None:
    for i in range(len(rows)):
        for j in range(1, len(first_row) if chosen[i] else 0):
            rows[i, j] = first_row[j]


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
