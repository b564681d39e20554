"""The default target, and whether a target is in proportion to the horizon and the assets."""

import numpy as np
import pandas as pd

from iclq_baselines import mean_variance
from iclq_baselines.portfolio.market import Market
from iclq_baselines.text import percent
from iclq_gym import InputError
from iclq_scripts.portfolio.rates import compounded, periods_per_year

HIGHEST_ANNUAL_RATE = 0.3
_DEFAULT_GAIN = 0.08
_LOWEST_ANNUAL_RATE, _MOST_LEVERAGE = 0.01, 5  # for the default
_MODEST_PREMIUM = 1.05  # a year, over the riskless growth


def default_gain(returns: pd.DataFrame, market: Market) -> float:
    """The gain to plan for where none is given. An InputError asks for one if it does not suit."""
    refusal = f"target: the default of {percent(_DEFAULT_GAIN)} does not suit this history"
    problem = market.problem(returns.to_numpy())
    if (riskless_gain := np.prod(1 + market.rates) - 1) >= _DEFAULT_GAIN:
        raise InputError(f"{refusal}. Give a --target above the riskless {percent(riskless_gain)}")
    if periods := periods_per_year(returns):
        annual = compounded(1 + _DEFAULT_GAIN, periods / market.horizon)
        if not _LOWEST_ANNUAL_RATE <= annual <= HIGHEST_ANNUAL_RATE:
            raise InputError(
                f"{refusal}: in {market.horizon} {returns.attrs['frequency']} steps it is "
                f"{percent(annual)} a year. Try {ways_to_a_modest_target(returns, market)}"
            )
    plan = mean_variance(problem, 1.0, 1 + _DEFAULT_GAIN)
    regime = int(problem.start_regimes.argmax())
    if (leverage := np.abs(plan.holdings(1.0, 0, regime)).sum()) > _MOST_LEVERAGE:
        raise InputError(
            f"{refusal}: the plan would hold {leverage:.3g} times the wealth. Give a lower "
            f"--target, or --target {percent(_DEFAULT_GAIN)} if you mean it"
        )
    return _DEFAULT_GAIN


def ways_to_a_modest_target(returns: pd.DataFrame, market: Market) -> str:
    """The flags that would give one, for a history with dates."""
    periods = periods_per_year(returns) or market.horizon
    years = market.horizon / periods
    modest = np.prod(1 + market.rates) * _MODEST_PREMIUM**years - 1
    ways = [f"--target {percent(modest)} (5% a year above the riskless rate)"]
    if years < 1:
        ways.append(f"--horizon {round(periods)} (a year)")
    if returns.attrs["frequency"] in ("intraday", "daily", "weekly"):
        ways.append("--period month")
    return ", or ".join(ways)
