"""What a system must offer an environment, beside its `System`: starts and steps, in place."""

from abc import ABC, abstractmethod

from iclq_gym.envs.generators import Randomness
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.problem import Problem


class Plant(ABC):
    """Moves batches of states (t, regime, x). It holds none, so copies of an environment share it.

    A step writes each episode's cost [batch], in which the last step's includes the terminal cost,
    and its flags [2, batch]: at the horizon, and blown up.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def restart(self, chosen: Bools, rng: Randomness, t: Ints, regime: Ints, x: Floats) -> None:
        """Draw a start for the chosen episodes."""

    @abstractmethod
    def advance(
        self,
        t: Ints,
        regime: Ints,
        x: Floats,
        u: Floats,
        rng: Randomness,
        cost: Floats,
        flags: Bools,
    ) -> None:
        """Take a step under feasible controls."""

    @abstractmethod
    def advance_to(
        self, t: Ints, x: Floats, u: Floats, next_x: Floats, cost: Floats, flags: Bools
    ) -> None:
        """`advance`, with the next x given instead of drawn."""
