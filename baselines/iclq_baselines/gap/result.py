"""A measured gap."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import Floats

_NOT_IN_JSON = ("breakdown", "breakdown_axes")


@dataclass(frozen=True)
class Gap:
    """How far a policy's expected cost is above the optimum. `measure_gap` returns it.

        gap = (cost - optimal_cost) / optimal_cost

    Attributes:
        gap: That fraction. It is infinite if the policy's cost is.
        low: The lower end of its 95% interval.
        high: The upper end. Costs are skewed, so it may lie further from `gap` than `low` does.
        cost: The policy's expected cost.
        optimal_cost: The least expected cost.
        excess: Their difference. Where hidden regimes leave the optimum between bounds,
            `optimal_cost` is their middle, and a policy that costs less has the excess 0.
        relative: False if the optimal cost is 0. Then gap, low and high are the excess itself.
        method: "exact", "tilted", "stepped", "grid" or "plain".
        growth_rate: For an infinite horizon, the factor on E[x^2] a step, where it is known.
        breakdown: The excess by [t, regime, side], or None. For parts it is by
            [t, part, regime, side], and for matrices by [t, regime].
        breakdown_axes: The names of its axes, such as ("step", "regime", "side").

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
    breakdown_axes: tuple[str, ...] = field(repr=False, compare=False)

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
            for axis, name in enumerate(self.breakdown_axes):
                others = tuple(other for other in range(breakdown.ndim) if other != axis)
                sums[name] = breakdown.sum(others).tolist()
        return {f"excess_by_{name}": totals for name, totals in sums.items()}

    def to_dict(self) -> dict[str, Any]:
        """Give the fields as strict JSON holds them.

        Returns:
            Every field but the breakdown and its axes. An infinite number is None.

        Examples:
            >>> measure_gap(np.zeros((2, 3)), gym.make("iclq/Box3-v0")).to_dict()["method"]
            'exact'
        """
        fields = {name: value for name, value in vars(self).items() if name not in _NOT_IN_JSON}
        return {name: None if value == math.inf else value for name, value in fields.items()}


def gap_between_bounds(excess: Excess, solution: Solution, method: str) -> Gap:
    """From an excess over the optimum's lower bound. The interval grows by the bounds' width."""
    low, high = solution.cost_bounds
    if not math.isfinite(excess.mean):
        return _in_relation(excess._replace(margin=0.0, breakdown=None), solution, method)
    over_low = max(float(excess.mean), _least_excess(method))
    if low == high:
        return _in_relation(_with_mean(excess, over_low), solution, method)
    # The policy's cost is its own, even where that lies below the middle of the bounds.
    cost = low + over_low
    over_middle = max(cost - solution.cost, _least_excess(method))
    gap = _in_relation(_with_mean(excess, over_middle), solution, method)
    lowest = max((cost - excess.margin) / high - 1, _least_excess(method))
    highest = max((cost + excess.upper_margin) / low - 1, gap.gap) if low else math.inf
    return replace(gap, cost=cost, low=lowest, high=highest)


def _least_excess(method: str) -> float:
    """A plain average is reported as it falls, since it is there for comparison."""
    return -math.inf if method == "plain" else 0.0


def _with_mean(excess: Excess, mean: float) -> Excess:
    """With a breakdown that sums to that mean. Interpolated values can make a cell negative."""
    breakdown = excess.breakdown
    if breakdown is not None and (mean != excess.mean or (breakdown < 0).any()):
        breakdown = breakdown.clip(0.0)
        breakdown *= mean / (breakdown.sum() or 1.0)
    return excess._replace(mean=mean, breakdown=breakdown)


def _in_relation(excess: Excess, solution: Solution, method: str) -> Gap:
    """From an excess over `solution.cost`."""
    optimal_cost, mean, margin = solution.cost, float(excess.mean), float(excess.margin)
    unit = optimal_cost or 1.0
    return Gap(
        gap=mean / unit,
        low=max(mean - margin, _least_excess(method)) / unit,
        high=(mean + float(excess.upper_margin)) / unit,
        cost=optimal_cost + mean,
        optimal_cost=optimal_cost,
        excess=mean,
        relative=optimal_cost > 0,
        method=method,
        growth_rate=excess.growth_rate,
        breakdown=excess.breakdown,
        breakdown_axes=solution.value_function.breakdown_axes,
    )
