"""Every figure that `iclq portfolio` reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from iclq_baselines import Plan, mean_variance
from iclq_baselines.portfolio.market import Market
from iclq_baselines.portfolio.ruin import ruin_chances
from iclq_baselines.portfolio.strategies import (
    DYNAMIC,
    EQUAL,
    STATIC,
    STRATEGIES,
    SURPLUS,
    Strategies,
    WealthPaths,
    equal_weight_moments,
)
from iclq_baselines.portfolio.surplus import SurplusPlan
from iclq_baselines.portfolio.walk_forward import walk_forward, window_starts
from iclq_gym import InputError
from iclq_gym.model.arrays import Floats
from iclq_scripts.portfolio.rates import compounded, periods_per_year


class Forecast(NamedTuple):
    """Of final wealth under the fitted model."""

    mean: float
    deviation: float
    ruin_chance: float


class FinalWealth(NamedTuple):
    """Its statistics over the windows. A window with ruin has not reached the target."""

    mean: float
    deviation: float | None
    worst: float
    reached_target: float


class TrackRecord(NamedTuple):
    """How a strategy did, walking forward."""

    outcome: FinalWealth
    stopped_at_ruin: FinalWealth
    ruined: int
    lowest_wealth: float
    peak_leverage: float


@dataclass(frozen=True)
class Analysis:
    returns: pd.DataFrame
    market: Market
    plan: Plan
    surplus_plan: SurplusPlan
    static: Plan | None
    in_sample: dict[str, Forecast]
    ruin_paths: int
    starts: range  # of the windows
    played: WealthPaths | None  # a row for each window
    notes: list[str]

    @property
    def regime(self) -> int:
        return int(self.plan.solution.problem.start_regimes.argmax())

    def holdings(self, plan: Plan) -> Floats:
        """What a plan holds today."""
        return plan.holdings(plan.wealth, 0, self.regime)

    def leverage(self, plan: Plan) -> float:
        return float(np.abs(self.holdings(plan)).sum() / plan.wealth)

    @property
    def years(self) -> float | None:
        """The horizon's length, if the history has dates."""
        periods = periods_per_year(self.returns)
        return self.market.horizon / periods if periods else None

    @property
    def annual_target(self) -> float | None:
        return self._annual(self.plan.target / self.plan.wealth)

    @property
    def annual_riskless(self) -> float | None:
        return self._annual(self.plan.growth[0])

    @property
    def out_of_sample(self) -> dict[str, TrackRecord]:
        if self.played is None:
            return {}
        return {name: self._record(self.played.of_strategy(name)) for name in STRATEGIES}

    def _annual(self, growth: float) -> float | None:
        return None if self.years is None else compounded(growth, 1 / self.years)

    def _record(self, played: WealthPaths) -> TrackRecord:
        is_ruined = played.lowest <= 0
        reached = float((played.final_if_stopped >= self.plan.target).mean())
        as_played, stopped = (
            FinalWealth(
                final.mean(), final.std(ddof=1) if len(final) > 1 else None, final.min(), reached
            )
            for final in (played.final, played.final_if_stopped)
        )
        return TrackRecord(
            as_played,
            stopped,
            int(is_ruined.sum()),
            played.lowest.min(),
            played.peak_leverage.max(),
        )


def analyse(
    returns: pd.DataFrame,
    market: Market,
    wealth: float,
    target: float,
    first_fit: int | None,
    progress: Callable[[int, int], None],
) -> Analysis:
    """Fit the plan and its rivals, and test them. `progress` gets the windows done, and in all."""
    if not 0 < wealth < math.inf:
        raise InputError(f"wealth: expected a positive number, got {wealth}")
    history = returns.to_numpy()
    plan = mean_variance(market.problem(history), wealth, target)
    strategies, notes = Strategies.from_plan(plan), list(plan.notes)
    if strategies.static is None:
        notes.append("No buy-and-hold portfolio has a positive expected excess return.")
    starts = window_starts(len(history), market.horizon, first_fit or len(history) // 2)
    if not starts:
        notes.append("No walk-forward test: after the first fit, less than one horizon is left.")
    windows: list[WealthPaths] = []
    try:
        for window in walk_forward(history, market, wealth, target, starts):
            windows.append(window)
            progress(len(windows), len(starts))
    except InputError as error:
        windows, starts = [], range(0)
        notes.append(f"No walk-forward test: in its first fit, {error}. Raise --first-fit.")
    in_sample, ruin_paths = _forecasts(plan, strategies)
    assert strategies.surplus is not None
    return Analysis(
        returns=returns,
        market=market,
        plan=plan,
        surplus_plan=strategies.surplus,
        static=strategies.static,
        in_sample=in_sample,
        ruin_paths=ruin_paths,
        starts=starts,
        played=WealthPaths.join(windows) if windows else None,
        notes=notes,
    )


def _forecasts(plan: Plan, strategies: Strategies) -> tuple[dict[str, Forecast], int]:
    """By strategy, and how many paths their chances of ruin rest on."""
    problem = plan.solution.problem
    plans = {DYNAMIC: plan, SURPLUS: strategies.surplus, STATIC: strategies.static}
    moments = {name: (each.mean, each.variance) for name, each in plans.items() if each}
    moments[EQUAL] = equal_weight_moments(problem, plan.wealth)
    chances, paths = ruin_chances(problem, strategies)
    return {
        name: Forecast(mean, math.sqrt(variance), chances[STRATEGIES.index(name)])
        for name, (mean, variance) in moments.items()
    }, paths
