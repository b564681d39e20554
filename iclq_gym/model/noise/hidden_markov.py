"""One step of a hidden Markov model, and Bayes' rule for it.

Regime i draws the outcome k with the chance E[i, k], and then moves by the transition. So from a
belief b over the regimes,

    p[k] = sum over i of b[i] E[i, k],        next belief = (b * E[:, k] / p[k]) @ transition
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_gym.model.arrays import Floats, Ints, frozen
from iclq_gym.model.noise.law import Law


@dataclass(frozen=True, eq=False)
class HiddenMarkovStep:
    """The emission and transition matrices during one step."""

    outcomes: Floats  # [outcomes, 1 + n]: the union of the laws' scenarios, as rows of (A, B)
    emission: Floats  # E, as [regimes, outcomes]
    transition: Floats  # [regimes, regimes]
    outcome_of: tuple[Ints, ...]  # for each regime, that of each of its law's scenarios

    @classmethod
    def of(cls, laws: Sequence[Law]) -> "HiddenMarkovStep":
        """From a law of scenarios for each regime, whose next regime is drawn apart from them."""
        mixtures = [law.mixture() for law in laws]
        scenarios = np.vstack([each.centres for each in mixtures]) + 0.0  # -0.0 is the same outcome
        outcomes, inverse = np.unique(scenarios, axis=0, return_inverse=True)
        ends = np.cumsum([len(each.centres) for each in mixtures])
        outcome_of = tuple(np.split(inverse.ravel(), ends[:-1]))
        chances = [
            np.bincount(own, each.probability, len(outcomes))
            for own, each in zip(outcome_of, mixtures, strict=True)
        ]
        transition = [law.next_regimes() for law in laws]
        return cls(frozen(outcomes), frozen(chances), frozen(transition), outcome_of)

    @cached_property
    def joint(self) -> Floats:
        """The chance of an outcome and a next regime, as [outcome, regime, next regime]."""
        return frozen(self.emission.T[:, :, None] * self.transition)

    def next_beliefs(self, beliefs: Floats, clues: Any) -> Floats:
        """After the outcomes [...] with these numbers, from beliefs [..., regimes].

        They broadcast. A belief that held the outcome to be impossible is dropped for an even one.
        """
        joint = self.joint[np.asarray(clues, np.int64)]
        later = np.einsum("...i,...ij->...j", beliefs, joint)
        later = np.where(later.any(axis=-1, keepdims=True), later, joint.sum(axis=-2))
        return later / later.sum(axis=-1, keepdims=True)

    def clues_in(self, evidence: Floats) -> Floats:
        """The outcomes that are nearest to these (A, B) [batch, 1 + n], as float32 shows them."""
        return self._tree.query(evidence.astype(np.float32), p=np.inf)[1]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.outcomes.astype(np.float32))
