"""Forms the belief over hidden regimes from the evidence that observations show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.belief import BeliefSystem


class StateLeftOut(InputError):
    """A policy that keeps a belief was asked about a later step without its state."""


@dataclass(frozen=True)
class BeliefFilter:
    """Its memory is [batch, numbers]: the belief, or with a window the last so many clues."""

    system: BeliefSystem[Any]
    horizon: int
    window: int | None = None

    def update(self, t: Ints, rows: Floats, memory: Floats | None) -> Floats:
        """Write the belief into rows that show the last evidence, and return the new memory.

        An episode at t = 0 forgets all by itself.

        Raises:
            StateLeftOut: If a later step comes without a memory.
        """
        if memory is None and t.any():
            raise StateLeftOut(
                "policy: it has lost its belief. Pass the state that predict() returned back to "
                "it, as predict(observation, state). To measure_gap, pass the policy itself, or "
                "iclq_baselines.Policy(act, recurrent=True) with an act that hands the state on"
            )
        system, beliefs = self.system, rows[:, self.system.belief_columns]
        width = self.window or beliefs.shape[1]
        memory = np.zeros((len(t), width)) if memory is None else np.array(memory, np.float64)
        for step in np.unique(t).tolist():
            at = t == step
            if step == 0:
                beliefs[at] = system.start_regimes
                continue
            last = system.markov_step(step - 1)
            clues = last.clues_in(rows[at, system.evidence_columns])
            if self.window:
                memory[at] = np.column_stack([memory[at, 1:], clues])
                beliefs[at] = self._from_window(step, memory[at])
            else:
                beliefs[at] = last.next_beliefs(memory[at], clues)
        return memory if self.window else beliefs.copy()

    def _from_window(self, t: int, clues: Floats) -> Floats:
        """It starts from the regimes' chances at the window's first step, with nothing seen."""
        first = max(t - clues.shape[1], 0)
        beliefs = self._unconditional[first]
        for step in range(first, t):
            beliefs = self.system.markov_step(step).next_beliefs(beliefs, clues[:, step - t])
        return beliefs

    @cached_property
    def _unconditional(self) -> list[Floats]:
        chances = [self.system.start_regimes]
        for t in range(self.horizon - 1):
            chances.append(chances[-1] @ self.system.markov_step(t).transition)
        return chances
