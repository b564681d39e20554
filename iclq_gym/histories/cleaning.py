"""Repeated, impossible and missing values. Nothing is filled in, and every drop is noted."""

import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.histories.options import TableNotFound, option

_MOST_SLIPS = 0.25  # of the rows; more repeated dates than that were read only in part
_STALE_RUN = 5


def day(date: pd.Timestamp) -> str:
    return str(date).removesuffix(" 00:00:00")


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


def usable_prices(prices: pd.DataFrame, frequency: str, notes: list[str]) -> pd.DataFrame:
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
    return prices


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
    note = f"Warning: dropped {gaps.any(axis=1).sum()} of {len(returns)} periods in which {where}."
    if (gaps.any(axis=1) != gaps.all(axis=1)).any():
        note += f" To keep more, leave some assets out with {option('assets')}."
    notes.append(note)
    return returns.dropna()
