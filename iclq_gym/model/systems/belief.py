"""A scalar state whose regime is hidden, so that a controller can only hold a belief about it.

Where other systems have a regime, this one has a row of floats with all that is known of it:

    [the true regime, the evidence of the last step, the belief over the regimes]

The evidence is 0 at the start. No observation shows the true regime.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from iclq_gym.kernels import Calls, kernel
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.model.blocks import Block
from iclq_gym.model.noise.law import Law
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.model.systems.system import OneBlockSystem, Starts


class BayesStep(Protocol):
    """Bayes' rule during one step. A clue is one number, with all that its evidence tells."""

    @property
    def transition(self) -> Floats:
        """[regimes, regimes]."""

    def clues_in(self, evidence: Floats) -> Floats:
        """Of evidence [batch, numbers], as observations show it."""

    def next_beliefs(self, beliefs: Floats, clues: Any) -> Floats:
        """After these clues [...], from beliefs [..., regimes]; the two broadcast."""


AnyStep = TypeVar("AnyStep", bound=BayesStep)


@dataclass(frozen=True, eq=False)
class BeliefSystem(OneBlockSystem, Generic[AnyStep]):
    """It is no ScalarSystem, so that nothing can take its regime for one that is seen."""

    hides_regime = True

    shown: ScalarSystem  # the same, if the regime were seen
    start_x: Floats
    start_regimes: Floats  # and so the first belief

    @classmethod
    def hiding(cls, shown: ScalarSystem) -> Self:
        """For a system whose next regime is drawn apart from (A, B)."""
        return cls(shown, shown.start_x, shown.start_regimes)

    @staticmethod
    @abstractmethod
    def step_of(laws: Sequence[Law]) -> AnyStep:
        """From a law for each regime."""

    @property
    @abstractmethod
    def evidence_columns(self) -> slice:
        """Where a row has the evidence."""

    @property
    @abstractmethod
    def largest_evidence(self) -> float:
        """No number of the evidence is larger in size."""

    @abstractmethod
    def draw_evidence(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Any that a step could show, as [*shape, numbers]."""

    @property
    def state_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def controls(self) -> int:
        return self.shown.controls

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.shown.blocks

    @property
    def belief_columns(self) -> slice:
        """Where a row has the belief."""
        first = self.evidence_columns.stop
        return slice(first, first + len(self.start_regimes))

    def markov_step(self, t: int) -> AnyStep:
        """The chances during a step."""
        return self.markov_steps[self.shown.stage(t).laws]

    @cached_property
    def markov_steps(self) -> dict[Any, AnyStep]:
        """The distinct ones, by the laws of their stages."""
        distinct = dict.fromkeys(stage.laws for stage in self.shown.stages)
        return {laws: self.step_of(laws) for laws in distinct}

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

    def draw_starts(self, count: int, rng: np.random.Generator) -> tuple[Any, Floats]:
        regime, x = super().draw_starts(count, rng)
        return self.with_evidence(regime), x

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        starts = super().starts(count, rng)
        return starts._replace(regime=self.with_evidence(starts.regime))

    def draw_regimes(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        rows = self.with_evidence(super().draw_regimes(shape, rng))
        rows[..., self.evidence_columns] = self.draw_evidence(shape, rng)
        rows[..., self.belief_columns] = rng.dirichlet(np.ones(len(self.start_regimes)), shape)
        return rows


@kernel(allocates=False)
def _forget(first_row: Floats, chosen: Bools, rows: Floats) -> None:
    for i in range(len(rows)):
        for j in range(1, len(first_row) if chosen[i] else 0):
            rows[i, j] = first_row[j]
