"""A measured gap."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from iclq_gym.model.arrays import Floats

BREAKDOWN_STEPS = 100  # without a horizon, the last of these rows holds all later steps too


class Excess(NamedTuple):
    """A policy's expected cost less the optimal cost."""

    mean: float
    margin: float = 0.0  # half the width of its 95% interval
    breakdown: Floats | None = None
    growth_rate: float | None = None
    steps: int = 0  # how many were simulated
    effective_paths: float = math.inf  # how many evenly weighted paths the estimate is worth


@dataclass(frozen=True)
class Gap:
    """gap = (cost - optimal_cost) / optimal_cost, with its 95% interval from low to high.

    Where the optimal cost is 0, `relative` is False and those three are the excess cost itself.
    """

    gap: float
    low: float
    high: float
    cost: float
    optimal_cost: float
    excess: float
    relative: bool
    method: str  # "exact", "tilted", "stepped" or "plain"
    growth_rate: float | None  # of E[x^2] under the policy, where there is no end and it is known
    breakdown: Floats | None = field(repr=False, compare=False)  # the excess by [t, regime, side]

    @classmethod
    def of(cls, excess: Excess, optimal_cost: float, method: str) -> "Gap":
        unit, mean = optimal_cost or 1.0, float(excess.mean)
        margin = float(excess.margin) if math.isfinite(mean) else 0.0
        low = mean - margin if method == "plain" else max(mean - margin, 0.0)
        return cls(
            gap=mean / unit,
            low=low / unit,
            high=(mean + margin) / unit,
            cost=optimal_cost + mean,
            optimal_cost=optimal_cost,
            excess=mean,
            relative=optimal_cost > 0,
            method=method,
            growth_rate=excess.growth_rate,
            breakdown=excess.breakdown if math.isfinite(mean) else None,
        )

    def excess_by(self) -> dict[str, Any]:
        """The breakdown summed by step, by regime and by side."""
        others = {"step": (1, 2), "regime": (0, 2), "side": (0, 1)}
        parts = self.breakdown
        return {
            f"excess_by_{name}": None if parts is None else parts.sum(axes).tolist()
            for name, axes in others.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """The fields but for the breakdown, fit for strict JSON: an infinite number is None."""
        fields = {name: value for name, value in vars(self).items() if name != "breakdown"}
        return {name: None if value == math.inf else value for name, value in fields.items()}
