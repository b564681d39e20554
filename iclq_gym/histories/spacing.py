"""How far apart the dates lie: their frequency, their holes, and longer periods made of them."""

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.histories.cleaning import day
from iclq_gym.model.arrays import Bools, Floats

UNDATED = "undated"
_MOST_DAYS = {
    "intraday": 0.9,
    "daily": 5,
    "weekly": 10,
    "monthly": 45,
    "quarterly": 135,
    "yearly": 500,
    "irregular": np.inf,
}
_PERIODS = {"week": ("W", 7), "month": ("M", 30), "quarter": ("Q", 91), "year": ("Y", 365)}
_END_OF_PERIOD = pd.Timedelta(days=5)  # its last day of trading is no further from it
_MOST_STEPS = 1.7  # in a usual interval; two mean that a date is missing
# In days. Cairo's market was closed for 55 in 2011.
_LONGEST_HOLIDAY, _LONGEST_CLOSURE, _SHORTEST_MONTH = 12, 56, 28


def frequency_of(dates: pd.Index) -> str:
    if not isinstance(dates, pd.DatetimeIndex):
        return UNDATED
    days = np.median(_days_between(dates))
    return next(name for name, most in _MOST_DAYS.items() if days < most)


def without_holes(
    returns: pd.DataFrame, dates: pd.Index, period: str | None, notes: list[str]
) -> pd.DataFrame:
    """Returns between prices on those dates, with each that crosses a hole made missing."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return returns
    holes, closures = _holes_and_closures(dates, period)
    if closures.any():
        notes.append(f"The market is taken to have been closed {_spans(dates, closures)}.")
    if holes.any():
        notes.append(f"The dates have a hole {_spans(dates, holes)}. No return crosses it.")
    return returns.mask(pd.Series(holes, returns.index), axis=0)


def compound(
    returns: pd.DataFrame, period: str, is_from_prices: bool, notes: list[str]
) -> pd.DataFrame:
    """Returns over calendar periods. One missing return makes its whole period missing."""
    if not isinstance(returns.index, pd.DatetimeIndex):
        raise InputError("period: the history has no dates")
    code, days = _PERIODS[period]
    is_at_edge = np.ones(len(returns), dtype=np.bool_)
    if len(returns) > 1:
        if (spacing := np.median(_days_between(returns.index))) > 1.3 * days:
            raise InputError(
                f"period: the dates are about {spacing:.0f} days apart, more than a {period}"
            )
        # Prices bridge a hole within a period, and returns do not.
        holes, _ = _holes_and_closures(returns.index, period if is_from_prices else None)
        is_at_edge = np.append(True, holes) | np.append(holes, True)
    labels = returns.index.to_period(code)
    growth = (1 + returns).groupby(labels).prod().mask(returns.isna().groupby(labels).any())
    ends = returns.index.to_series().groupby(labels)
    sizes = ends.size()
    is_partial = sizes.index.isin(labels[is_at_edge]) & (sizes < 0.9 * sizes.median()).to_numpy()
    notes.append(f"Compounded into {period}s, leaving out {is_partial.sum()} that are incomplete.")
    return (growth - 1).set_axis(pd.DatetimeIndex(ends.max(), name="date"))[~is_partial]


def _days_between(dates: pd.Index) -> Floats:
    return np.diff(dates.to_numpy()) / np.timedelta64(1, "D")


def _holes_and_closures(dates: pd.DatetimeIndex, period: str | None) -> tuple[Bools, Bools]:
    """By interval. A closure lasts some weeks, in daily or weekly data, and then it is over."""
    days = _days_between(dates)
    step = np.median(days)
    is_long = days > max(_MOST_STEPS * step, _LONGEST_HOLIDAY)
    if period:  # rows may lie a whole period apart, as months do before a history turns daily
        after_start, end = dates[:-1] + _END_OF_PERIOD, dates[1:]
        is_long &= after_start.to_period(_PERIODS[period][0]) < end.to_period(_PERIODS[period][0])
    is_alone = ~np.append(False, is_long[:-1]) & ~np.append(is_long[1:], False)
    closures = is_long & is_alone & (days <= _LONGEST_CLOSURE) & (step < _SHORTEST_MONTH)
    return is_long & ~closures, closures


def _spans(dates: pd.Index, intervals: Bools) -> str:
    first, others = intervals.argmax(), intervals.sum() - 1
    more = f", and {others} more" if others else ""
    return f"from {day(dates[first])} to {day(dates[first + 1])}{more}"
