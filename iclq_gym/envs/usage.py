"""What a learner has taken from its environments."""

import math
import os
from typing import Any


class BudgetSpent(Exception):
    """An environment refused a step that would pass its limit."""


class Usage:
    """A tally that several environments may share, and that their deep copies go on sharing.

    Attributes:
        steps: The calls of `step`, each times the number of environments that it stepped.
        limit: The most steps that `take` allows.
        told_constraint: Whether the polytope was asked for.
    """

    _forks = 0  # of this process

    def __init__(self) -> None:
        self.steps, self.limit, self.told_constraint = 0, math.inf, False
        self._may_miss_steps = self._was_pickled = False
        self._earlier_forks = Usage._forks

    @property
    def has_left_process(self) -> bool:
        """Whether another process may hold an environment, whose use this does not see."""
        return self._was_pickled or self._earlier_forks != Usage._forks

    @property
    def is_whole(self) -> bool:
        """False if steps may have been taken elsewhere."""
        return not (self._may_miss_steps or self.has_left_process)

    def take(self, steps: int) -> None:
        """Count steps that are about to be taken, or raise BudgetSpent."""
        if self.steps + steps > self.limit:
            raise BudgetSpent
        self.steps += steps

    def lose_count(self) -> None:
        """Note that steps may now be taken which this does not see."""
        self._may_miss_steps = True

    def __deepcopy__(self, memo: Any) -> "Usage":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        self._was_pickled = True
        return Usage, ()


def _count_fork() -> None:
    Usage._forks += 1


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_parent=_count_fork)
