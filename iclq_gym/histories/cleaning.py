"""From dated values to returns. Nothing is filled in, and whatever is dropped is noted."""

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.histories.options import TableNotFound, option

_MOST_SLIPS = 0.25  # of the rows; more repeated dates than that were read only in part
_STALE_RUN = 5
_SPLIT_LOSS, _SPLIT_GAIN = -0.3, 0.8  # a little short of three for two, and of one for two
_PERIODS = {"week": ("W", 7), "month": ("M", 30), "quarter": ("Q", 91), "year": ("Y", 365)}


def day(date: pd.Timestamp) -> str:
    return str(date).removesuffix(" 00:00:00")


def days_between(dates: pd.Index) -> np.ndarray:
    return np.diff(dates.to_numpy()) / np.timedelta64(1, "D")


def counted(flags: pd.DataFrame) -> str:
    """How many flags each asset has, and the first one's date."""
    counts = flags.sum()[flags.any()].sort_values(ascending=False, kind="stable")
    shown = ", ".join(f"{name} {count}" for name, count in counts.head(6).items())
    return f"{shown}{', ...' * (len(counts) > 6)}; first on {day(flags.any(axis=1).idxmax())}"


def without_repeats(values: pd.DataFrame, rule: str, notes: list[str]) -> pd.DataFrame:
    """Its index has dates, or in a long table dates and assets, and must not repeat."""
    repeated, dates = values.index.duplicated(), values.index.get_level_values(0)
    if not repeated.any():
        return values
    clashing = repeated & ~values.reset_index(allow_duplicates=True).duplicated().to_numpy()
    if clashing.any() and rule == "error":
        fault = f"the date {day(dates[clashing][0])} is repeated with different values"
        of_assets = f"if the rows are of several assets, set {option('asset_column')}"
        if clashing.sum() > _MOST_SLIPS * len(values):  # to keep one of each would lose the data
            raise TableNotFound(
                f"{fault}, as are many. If other columns complete the dates, name them all with "
                f"{option('date_column')}, the year first and any time last; {of_assets}"
            )
        raise InputError(f"{fault}; set {option('duplicates', 'first or last')}, or {of_assets}")
    first = day(dates[repeated][0])
    notes.append(f"Warning: dropped {repeated.sum()} rows with a repeated date, first {first}.")
    return values[~values.index.duplicated("last" if rule == "last" else "first")]


def returns_from_prices(prices: pd.DataFrame, frequency: str, notes: list[str]) -> pd.DataFrame:
    is_closed = prices.isna().all(axis=1)
    if is_closed.any():
        # A short break in daily prices is a holiday; anything else is a gap, and stays one.
        length = is_closed.groupby((~is_closed).cumsum()).transform("sum")
        is_holiday = is_closed & (length <= 5) & (frequency in ("daily", "intraday"))
        if is_holiday.any():
            notes.append(
                f"Dropped {is_holiday.sum()} dates with no price at all, as days without trading."
            )
            prices = prices[~is_holiday]
    if (impossible := prices <= 0).any(axis=None):
        notes.append(
            f"Warning: prices that are zero or negative count as missing ({counted(impossible)})."
        )
        prices = prices.mask(impossible)
    stale = (prices.diff() == 0).rolling(_STALE_RUN - 1).sum() == _STALE_RUN - 1
    if stale.any(axis=None):
        notes.append(
            f"Warning: stale prices, the same on {_STALE_RUN} dates or more, "
            f"are kept ({counted(stale)})."
        )
    returns = (prices / prices.shift() - 1).iloc[1:]
    if (jumps := (returns < _SPLIT_LOSS) | (returns > _SPLIT_GAIN)).any(axis=None):
        notes.append(
            f"Warning: some moves are the size of a split ({counted(jumps)}). They count as real "
            "gains and losses, so check that the prices are adjusted."
        )
    return returns


def note_jumps(dates: pd.Index, notes: list[str]) -> None:
    days = days_between(dates)
    if (long := days > max(1.7 * np.median(days), 12)).any():
        first = long.argmax()
        notes.append(
            f"Warning: the dates jump {long.sum()} times, first from {day(dates[first])} to "
            f"{day(dates[first + 1])}; a return from prices there covers the whole jump."
        )


def compound(returns: pd.DataFrame, period: str, notes: list[str]) -> pd.DataFrame:
    """Returns over calendar periods. One missing return makes its whole period missing."""
    if not isinstance(returns.index, pd.DatetimeIndex):
        raise InputError("period: the history has no dates")
    code, days = _PERIODS[period]
    spacing = np.median(days_between(returns.index)) if len(returns) > 1 else 0
    if spacing > 1.3 * days:
        raise InputError(
            f"period: the dates are about {spacing:.0f} days apart, more than a {period}"
        )
    labels = returns.index.to_period(code)
    growth = (1 + returns).groupby(labels).prod().mask(returns.isna().groupby(labels).any())
    ends = returns.index.to_series().groupby(labels)
    sizes = ends.size()
    is_partial = np.zeros(len(sizes), dtype=np.bool_)
    is_partial[[0, -1]] = sizes.iloc[[0, -1]] < 0.9 * sizes.median()
    notes.append(
        f"Compounded into {period}s, leaving out {is_partial.sum()} incomplete at the ends."
    )
    return (growth - 1).set_axis(pd.DatetimeIndex(ends.max(), name="date"))[~is_partial]


def without_gaps(returns: pd.DataFrame, rule: str, notes: list[str]) -> pd.DataFrame:
    gaps = returns.isna()
    if not gaps.any(axis=None):
        return returns
    where = f"returns are missing ({counted(gaps)})"
    if rule == "keep":
        notes.append(f"Warning: {where}; they are NaN.")
        return returns
    if rule == "error" or gaps.any(axis=1).all():
        raise InputError(f"{where}; choose other assets with {option('assets')}")
    notes.append(
        f"Warning: dropped {gaps.any(axis=1).sum()} of {len(returns)} periods in which {where}. "
        f"To keep them, leave those assets out with {option('assets')}."
    )
    return returns.dropna()
