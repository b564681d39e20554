"""Everything that `iclq portfolio` reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iclq_baselines import Plan, mean_variance
from iclq_baselines.portfolio.market import Market
from iclq_baselines.portfolio.markowitz import buy_and_hold
from iclq_baselines.portfolio.plan import NoExcessReturn
from iclq_baselines.portfolio.walk_forward import (
    STRATEGIES,
    Window,
    equal_weight_moments,
    walk_forward,
    window_starts,
)
from iclq_gym import InputError, Problem
from iclq_gym.formats.numerals import parse_number
from iclq_gym.model.arrays import Floats


class Outcome(NamedTuple):
    """Of final wealth. The last two are only known out of sample."""

    mean: float
    deviation: float | None
    worst: float | None = None
    reached_target: float | None = None


@dataclass(frozen=True)
class Analysis:
    returns: pd.DataFrame
    market: Market
    plan: Plan
    static: Plan | None
    in_sample: dict[str, Outcome]
    windows: list[Window]
    notes: list[str]

    @property
    def regime(self) -> int:
        return int(self.plan.solution.problem.start_regimes.argmax())

    @property
    def holdings(self) -> Floats:
        return self.plan.holdings(self.plan.wealth, 0, self.regime)

    @property
    def leverage(self) -> float:
        return float(np.abs(self.holdings).sum() / self.plan.wealth)

    @property
    def out_of_sample(self) -> dict[str, Outcome]:
        by_strategy = np.array([window.final_wealth for window in self.windows]).T
        return {
            name: Outcome(
                wealth.mean(),
                wealth.std(ddof=1) if len(wealth) > 1 else None,
                wealth.min(),
                (wealth >= self.plan.target).mean(),
            )
            for name, wealth in zip(STRATEGIES, by_strategy, strict=False)
        }

    def task(self) -> Problem:
        """The problem, with a gain limit that holds its optimum."""
        limit = max(1.25 * np.abs(self.plan.solution.gains).max(), 1.0)
        about = "Assets: " + ", ".join(self.returns.columns)
        return self.plan.solution.problem.replace(gain_limit=float(f"{limit:.2g}"), about=about)

    def to_dict(self) -> dict[str, Any]:
        plan = self.plan
        figures = ("wealth", "target", "multiplier", "mean", "variance", "penalty", "thresholds")
        return {name: getattr(plan, name) for name in figures} | {
            "periods": len(self.returns),
            "regime": self.regime,
            "holdings": dict(zip(self.returns.columns, self.holdings, strict=True)),
            "cash": plan.wealth - self.holdings.sum(),
            "leverage": self.leverage,
            "in_sample": {name: each._asdict() for name, each in self.in_sample.items()},
            "out_of_sample": {name: each._asdict() for name, each in self.out_of_sample.items()},
            "windows": len(self.windows),
            "notes": [*self.returns.attrs["notes"], *self.notes],
        }


def parse_rate(key: str, text: str) -> float:
    """8% or 0.08. A bare 8 could mean either 8% or 800%, so it is refused."""
    number = parse_number(text.strip().replace(",", "."), ".")
    if number is None or ("%" not in text and abs(number) >= 1):
        raise InputError(f"{key}: expected a rate such as 8% or 0.08, got {text!r}")
    return number / 100 if "%" in text else number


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
    problem = market.problem(history)
    plan = mean_variance(problem, wealth, target)
    notes, moments = list(plan.notes), {STRATEGIES[0]: (plan.mean, plan.variance)}
    try:
        static = buy_and_hold(problem, plan)
        moments[STRATEGIES[1]] = (static.mean, static.variance)
    except NoExcessReturn:
        static = None
        notes.append("No buy-and-hold portfolio has a positive expected excess return.")
    moments[STRATEGIES[2]] = equal_weight_moments(problem, wealth)
    in_sample = {
        name: Outcome(mean, math.sqrt(variance)) for name, (mean, variance) in moments.items()
    }
    starts = window_starts(len(history), market.horizon, first_fit or len(history) // 2)
    windows: list[Window] = []
    try:
        for window in walk_forward(history, market, wealth, target, starts):
            windows.append(window)
            progress(len(windows), len(starts))
    except InputError as error:
        windows = []
        notes.append(f"No walk-forward test: in its first fit, {error}. Raise --first-fit.")
    if returns.attrs["frequency"] in ("daily", "intraday"):
        notes.append(
            f"The horizon is only {market.horizon} rows of {returns.attrs['frequency']} data. "
            "To plan over months, pass --period month."
        )
    if not starts:
        notes.append("No walk-forward test: after the first fit, less than one horizon is left.")
    return Analysis(returns, market, plan, static, in_sample, windows, notes)
