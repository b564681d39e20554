"""How the weight and the excess cost change along an infinite horizon, and when to stop."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from iclq_gym.errors import NotConverged
from iclq_gym.limits import LIMITS

_FREE_STEPS = 512  # a policy that has added no cost for half of these is taken to add none
_NO_COST = 1e-9  # of its cost so far: less is the rounding of observations and actions
_ESCAPE_STEPS = 128
_ESCAPE_GROWTH = 1e3  # of the weight, over the second half of the steps
_ESCAPE_COST = 2.0  # the excess of that half over that of the first; growth may be free of cost


class Negligible(NamedTuple):
    """Simulation stops once both shares are this small. What is left is extrapolated."""

    weight: float  # of the weight at the start
    excess: float  # of the excess so far, in the last quarter of the steps


@dataclass
class Trend:
    """The mean weight of the paths after each step, and the excess cost that the step added."""

    weights: list[float]
    optimal_cost: float
    times: list[int] = field(default_factory=lambda: [0])
    excesses: list[float] = field(default_factory=list)

    def add(self, t: int, weight: float, excess: float) -> None:
        """Record a step, after which the system has taken t steps."""
        self.times.append(t)
        self.weights.append(weight)
        self.excesses.append(excess)

    def tail(self, negligible: Negligible) -> float | None:
        """The excess still to come, as a geometric series, once it is negligible; None until then.

        Raises:
            NotConverged: If the limit on steps is reached first.
        """
        excesses, left = self.excesses, self.weights[-1] / self.weights[0]
        quarter = len(excesses) // 4
        last, before = sum(excesses[-quarter:]), sum(excesses[-2 * quarter : -quarter])
        # Halving from one quarter to the next keeps the series' sum below its last term.
        if left <= negligible.weight and last <= min(before / 2, negligible.excess * sum(excesses)):
            return last * last / (before - last) if last else 0.0
        # The excess may be rounding noise, which never halves; a far smaller weight then decides.
        no_cost = _NO_COST * (self.optimal_cost + sum(excesses))
        is_free = len(excesses) >= _FREE_STEPS and last + before <= no_cost
        if left <= negligible.weight**2 or is_free:
            return last
        if len(excesses) >= LIMITS["steps"]:
            raise NotConverged(
                f"the policy's cost had not settled after {len(excesses):,} steps, so it is at the "
                "edge of instability. A table of gains would have an exact gap, as would a policy "
                'of a scalar state under observation="scale_free"'
            )
        return None

    @property
    def keeps_growing(self) -> bool:
        """Whether the weight has grown for many steps, and its cost with it."""
        middle = len(self.excesses) // 2
        is_growing = self.weights[-1] > _ESCAPE_GROWTH * self.weights[len(self.weights) // 2]
        earlier, later = sum(self.excesses[:middle]), sum(self.excesses[middle:])
        return self.times[-1] >= _ESCAPE_STEPS and is_growing and later > _ESCAPE_COST * earlier

    def recent_factor(self) -> float | None:
        """The factor on the weight a step, over the second half of the steps."""
        middle = -1 - len(self.weights) // 2
        steps = self.times[-1] - self.times[middle]
        if not steps:
            return None
        return float(np.exp((np.log(self.weights[-1]) - np.log(self.weights[middle])) / steps))
