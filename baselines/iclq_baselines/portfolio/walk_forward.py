"""Plays strategies through a history, one horizon at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iclq_baselines.portfolio.market import Market
from iclq_baselines.portfolio.markowitz import buy_and_hold
from iclq_baselines.portfolio.plan import NoExcessReturn, Plan, mean_variance
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.problem import Problem

STRATEGIES = ("Dynamic plan", "Static Markowitz", "Equal weights")
MOST_WINDOWS = 200


class Window(NamedTuple):
    start: int  # the first period played; the fit saw only those before it
    final_wealth: tuple[float, ...]  # by strategy


def window_starts(periods: int, horizon: int, first_fit: int) -> range:
    """Horizons that do not overlap and end with the history; at most the latest MOST_WINDOWS."""
    count = min(max(periods - first_fit, 0) // horizon, MOST_WINDOWS)
    return range(periods - count * horizon, periods, horizon)


def walk_forward(
    returns: Floats, market: Market, wealth: float, target: float, starts: range
) -> Iterator[Window]:
    """Out of sample: each window is played by plans fitted on the periods before it."""
    for start in starts:
        problem, end = market.problem(returns[:start]), start + market.horizon
        plan = static = None
        try:
            plan = mean_variance(problem, wealth, target)
            static = buy_and_hold(problem, plan)
        except NoExcessReturn:
            pass  # a strategy that sees no gain holds the riskless asset
        regimes = market.labels(returns[:end], fitted=start)[start:]
        played = returns[start:end]
        dynamic = _rebalanced(plan, wealth, played, regimes, market.rates)
        growth, riskless = (1 + played).prod(axis=0), (1 + market.rates).prod()
        held = 0.0 if static is None else static.holdings(wealth) @ (growth - riskless)
        equal = wealth * (1 + played.mean(axis=1)).prod()
        yield Window(start, (dynamic, float(wealth * riskless + held), float(equal)))


def equal_weight_moments(problem: Problem, wealth: float) -> tuple[float, float]:
    """The mean and variance of final wealth under the fitted model, rebalanced every period."""
    moments = np.outer([wealth, wealth**2], problem.start_regimes)
    for t in range(problem.steps):
        later = np.zeros_like(moments)
        for regime, law in enumerate(problem.stage(t).laws):
            probability, centres, _, branch = law.mixture()
            growth = centres[:, 0] + centres[:, 1:].mean(axis=1)
            powers = probability * np.array([growth, growth**2])
            later += moments[:, [regime]] * (powers @ law.successors[branch])
        moments = later
    mean, square = moments.sum(axis=1)
    return float(mean), float(max(square - mean**2, 0.0))


def _rebalanced(
    plan: Plan | None, wealth: float, returns: Floats, regimes: Ints, rates: Floats
) -> float:
    for t, rate in enumerate(rates):
        gain = 0.0 if plan is None else plan.holdings(wealth, t, regimes[t]) @ (returns[t] - rate)
        wealth = (1 + rate) * wealth + gain
    return float(wealth)
