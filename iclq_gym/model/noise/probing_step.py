"""One step of two hidden regimes with normal laws of one covariance, and Bayes' rule for it.

With w = u / x, the ratio r = x' / x is normal in regime i, with the mean m[i] = a[i] + b[i] . w and
a variance v that depends on w alone. So the log odds of regime 1 rise by

    (m[1] - m[0]) (r - (m[0] + m[1]) / 2) / v

before the regime moves by the transition. How much that tells depends on the control.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iclq_gym.model.arrays import Floats, frozen
from iclq_gym.model.noise.law import Law

LARGEST_CLUE = 300.0  # so that no evidence is taken to be impossible under a certain belief


class ProbingStep(NamedTuple):
    """The laws of (A, B) and the transition matrix during one step."""

    means: Floats  # [regimes, 1 + n]
    covariance: Floats  # [1 + n, 1 + n]
    transition: Floats  # [regimes, regimes]

    @classmethod
    def of(cls, laws: Sequence[Law]) -> "ProbingStep":
        """From a normal law for each regime."""
        spread = laws[0].mixture().spread
        means, transition = [law.mean() for law in laws], [law.next_regimes() for law in laws]
        return cls(frozen(means), frozen(spread @ spread.T), frozen(transition))

    def clues_in(self, evidence: Floats) -> Floats:
        """The rise of the log odds, from rows of (1, u / x, x' / x). A row of zeros gives none."""
        point, ratio = evidence[:, :-1], evidence[:, -1]
        first, second = self.means @ point.T
        variance = np.where(point[:, 0], ((point @ self.covariance) * point).sum(axis=1), 1.0)
        return (second - first) * (ratio - (first + second) / 2) / variance

    def next_beliefs(self, beliefs: Floats, clues: Any) -> Floats:
        """After these clues [...], from beliefs [..., regimes]; the two broadcast."""
        odds = np.exp(np.clip(clues, -LARGEST_CLUE, LARGEST_CLUE))
        later = (beliefs * np.stack([np.ones_like(odds), odds], axis=-1)) @ self.transition
        return later / later.sum(axis=-1, keepdims=True)
