"""A measured gap."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from iclq_baselines.solver.excess import Excess, breakdown_axes
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import Floats


@dataclass(frozen=True)
class Gap:
    """How far a policy's expected cost is above the optimum. `measure_gap` returns it.

        gap = (cost - optimal_cost) / optimal_cost

    Attributes:
        gap: That fraction. It is infinite if the policy's cost is.
        low: The lower end of its 95% interval.
        high: The upper end.
        cost: The policy's expected cost.
        optimal_cost: The least expected cost.
        excess: Their difference. Where hidden regimes leave the optimum between bounds,
            `optimal_cost` is their middle, and a policy that costs less has the excess 0.
        relative: False if the optimal cost is 0. Then gap, low and high are the excess itself.
        method: "exact", "tilted", "stepped", "grid" or "plain".
        growth_rate: For an infinite horizon, the factor on E[x^2] a step, where it is known.
        breakdown: The excess by [t, regime, side], or None. For parts it is by
            [t, part, regime, side], and for matrices by [t, regime].

    Examples:
        >>> env = gym.make("iclq/Box3-v0")
        >>> result = measure_gap(heuristic("greedy", env), env)
        >>> round(result.gap, 4), result.method, result.breakdown.shape
        (0.0066, 'exact', (5, 1, 2))
    """

    gap: float
    low: float
    high: float
    cost: float
    optimal_cost: float
    excess: float
    relative: bool
    method: str
    growth_rate: float | None
    breakdown: Floats | None = field(repr=False, compare=False)

    @classmethod
    def of(cls, excess: Excess, optimal_cost: float, method: str) -> "Gap":
        """Put an estimator's result in relation to the optimal cost.

        Args:
            excess: The policy's expected cost less the optimal one, with its margin of error.
            optimal_cost: The least expected cost.
            method: The estimator's name.

        Returns:
            The gap.

        Examples:
            >>> from iclq_baselines.solver.excess import Excess
            >>> result = Gap.of(Excess(mean=1.0, margin=0.5), optimal_cost=4.0, method="tilted")
            >>> result.low, result.gap, result.high
            (0.125, 0.25, 0.375)
        """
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
        """Sum the breakdown along each of its axes.

        Returns:
            The lists "excess_by_step", "excess_by_regime" and "excess_by_side", and for parts also
            "excess_by_part". Each is None if there is no breakdown, or it has no such axis.

        Examples:
            >>> result = measure_gap(np.zeros((2, 3)), gym.make("iclq/Box3-v0"))
            >>> len(result.excess_by()["excess_by_step"])
            5
        """
        sums = dict.fromkeys(("step", "regime", "side"))
        if (breakdown := self.breakdown) is not None:
            for axis, name in enumerate(breakdown_axes(breakdown.ndim)):
                others = tuple(other for other in range(breakdown.ndim) if other != axis)
                sums[name] = breakdown.sum(others).tolist()
        return {f"excess_by_{name}": totals for name, totals in sums.items()}

    def to_dict(self) -> dict[str, Any]:
        """Give the fields as strict JSON holds them.

        Returns:
            Every field but the breakdown. An infinite number is None.

        Examples:
            >>> measure_gap(np.zeros((2, 3)), gym.make("iclq/Box3-v0")).to_dict()["method"]
            'exact'
        """
        fields = {name: value for name, value in vars(self).items() if name != "breakdown"}
        return {name: None if value == math.inf else value for name, value in fields.items()}


def gap_between_bounds(over_lower: Excess, solution: Solution, method: str) -> Gap:
    """From an excess over the optimum's lower bound. The interval grows by the bounds' width."""
    (low, high), optimal_cost = solution.cost_bounds, solution.cost
    if not (solution.problem.system.hides_regime and high):
        return Gap.of(over_lower, optimal_cost, method)
    # The policy's cost is its own, even where that lies below the middle of the bounds.
    floor = -math.inf if method == "plain" else 0.0
    cost = low + max(float(over_lower.mean), floor)
    mean, breakdown = max(cost - optimal_cost, floor), over_lower.breakdown
    if breakdown is not None and (total := (breakdown := breakdown.clip(0.0)).sum()):
        breakdown *= mean / total
    gap = Gap.of(over_lower._replace(mean=mean, breakdown=breakdown), optimal_cost, method)
    if not math.isfinite(mean):
        return gap
    lowest = max((cost - over_lower.margin) / high - 1, floor)
    highest = max((cost + over_lower.margin) / low - 1, gap.gap) if low else math.inf
    return replace(gap, cost=cost, low=lowest, high=highest)
