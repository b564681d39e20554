"""What a table of numbers is, by its names and its numbers: prices or returns, and their units."""

import re

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.histories.fields import bare
from iclq_gym.histories.options import listed, option
from iclq_gym.histories.spacing import UNDATED

_SMALL_SHARE = 0.1
_LARGEST_CASH = 0.6  # percent in a period; a rate of exchange is seldom lower
_LEAST_GROWTH = 3  # times the typical return beside it
_ROUNDED_RETURN = 0.002  # a smaller difference may be rounding, and not a dividend
# As a fraction, the most by which real assets typically move.
_LARGEST_MOVES = {"intraday": 0.01, "daily": 0.04, "weekly": 0.08, UNDATED: 0.08, "monthly": 0.15}
_LARGEST_MOVE = 0.35
_LOG = r"(?:(?<![a-z])log(?:arithmic)?|(?-i:(?<![A-Za-z])ln|Log))"  # LN is also London's market
_LOG_RETURN = re.compile(
    rf"{_LOG}[\W_]*(ret(urn)?s?|rendite|rendement)(?![a-z])|returns?[\W_]*log(?![a-z])"
    "|continuously compounded",
    re.IGNORECASE,
)
_LOG_PRICE = re.compile(r"(?<![a-z])(?-i:[Ll]og|ln)[\W_]*(price|close)", re.IGNORECASE)
_FACTORS = ("mktrf", "hml", "rmw", "mom", "umd", "wml", "strev", "ltrev")
_FACTORS_OR_TICKERS = ("smb", "cma", "rf")


def kind_by_logs(columns: list[str], titles: str) -> str | None:
    """The kind "log-returns", if the columns are so named. No number can show it."""
    logs = [name for name in columns if _LOG_RETURN.search(name)]
    if logs == columns:
        return "log-returns"
    if logs:
        raise InputError(
            f"of the columns {listed(columns)}, only {listed(logs)} are named as log returns; "
            f"choose columns of one kind with {option('assets')}. If all are, set {option('kind')}"
        )
    if said := _LOG_RETURN.search(titles):
        raise InputError(
            f"its title or its name says {said[0]!r}, and its columns do not; set "
            f"{option('kind', 'log-returns, returns or prices')}"
        )
    if logs := [name for name in columns if _LOG_PRICE.search(name)]:
        raise InputError(
            f"by their names, {listed(logs)} are logarithms of prices. Pass the prices themselves; "
            f"or if these are, set {option('kind', 'prices')}"
        )
    return None


def check_no_factors(values: pd.DataFrame) -> None:
    """Refuse Fama and French's factors and riskless rate. A plan would borrow to buy that rate."""
    seldom_loses = ((values < 0).sum() < values.count() / 5) & (values < 0).any(axis=None)
    rates = [name for name in values if bare(name) == "rf" and seldom_loses[name]]
    if not (rates or any(bare(name) in _FACTORS for name in values)):
        return
    factors = [name for name in values if bare(name) in _FACTORS + _FACTORS_OR_TICKERS]
    raise InputError(
        f"by their names, {listed(factors)} are factors or the riskless rate, and not assets. List "
        f"the columns to hold with {option('assets')}. A factor is a return above the riskless "
        "rate, so plan with factors alone, and at a riskless rate of 0"
    )


def check_no_growth(returns: pd.DataFrame) -> None:
    """Refuse what a sum has grown to, beside its returns. It is larger, and never below 0."""
    size, is_positive = returns.abs().median(), returns.min() > 0
    persists = returns.diff().abs().median() < size / 2
    larger = size > _LEAST_GROWTH * size[~is_positive].max()
    if levels := [*returns.columns[is_positive & persists & larger]]:
        raise _may_be_levels(levels)


def _may_be_levels(names: list[str]) -> InputError:
    return InputError(
        f"{listed(names)} may be prices or rates, and not returns; choose columns of one kind with "
        f"{option('assets')} or {option('column')}. If all are returns, list all, and set "
        f"{option('kind', 'returns')}"
    )


def kind_of(values: pd.DataFrame, is_named_as_returns: bool) -> str:
    negative = (values < 0).sum() / values.count().clip(lower=1)
    overall = (values < 0).sum().sum() / values.count().sum()
    has_losses = negative.max() > (0.1 if overall > 0.05 else 0.25)
    if has_losses or is_named_as_returns:
        # A level is smooth, and a return is not, unless it is the small return of cash.
        size = values.abs().median()
        is_smooth = values.diff().abs().median() < _SMALL_SHARE * size
        risky = np.nan_to_num(size[~is_smooth].max(), nan=0.0 if has_losses else _LARGEST_CASH)
        is_level = is_smooth & (size > max(risky / 4, min(risky, _LARGEST_CASH)))
        if levels := [name for name in values.columns[is_level] if name.casefold() != "rf"]:
            raise _may_be_levels(levels)
        return "returns"
    positive = values.where(values > 0)
    moves = np.log(positive).diff()
    # Prices wander. Small positive numbers that jump about, or numbers that keep coming back to
    # 1, may as well be returns or growth factors.
    is_jumpy = (moves.abs().median() > 0.3).mean() > 0.5 and positive.max().max() < 30
    is_near_one = values.size > 20 and ((positive.median() - 1).abs() < 0.25).all()
    if is_jumpy or (is_near_one and (moves.std() > 1.1 * np.log(positive).std()).all()):
        kinds = option("kind", "prices, returns or ratios")
        raise InputError(f"cannot tell prices from returns; set {kinds}")
    return "prices"


def units_of(values: pd.DataFrame, text: str, frequency: str) -> str:
    """Percent or fraction, by the text around the table and by the size of the numbers."""
    if re.search(r"(?<!\d)(?<!\d )(%|\bper ?cent\b|\bpct\b)", text, re.IGNORECASE):  # not "top 10%"
        return "percent"
    typical = values.abs().where(values != 0).median().median()
    largest = _LARGEST_MOVES.get(frequency, _LARGEST_MOVE)
    if not typical > largest and not values.min().min() < -1:
        return "fraction"
    if typical > 3 * largest or (typical > largest and values.min().min() < -1):
        return "percent"
    raise InputError(
        f"returns from {values.min().min():g} to {values.max().max():g} may be fractions or "
        f"percent; set {option('units', 'fraction or percent')}, or for a code, "
        f"{option('na_values')}"
    )


def form_of_vendors_return(returns: pd.DataFrame, prices: pd.DataFrame) -> dict[str, str]:
    """Its kind and units, if it follows the prices but for splits or dividends.

    It is empty if the return adds nothing to the prices.

    Raises:
        InputError: If it does not follow them, as a cumulative return or an index does not.
    """
    own = (prices / prices.shift() - 1).where(prices > 0)
    for units, scale in (("fraction", 1), ("percent", 100)):
        from_simple, from_log = ((returns / scale - each).abs() for each in (own, np.log1p(own)))
        apart = np.minimum(from_simple, from_log)
        if apart.stack().median() <= _SMALL_SHARE * own.abs().stack().median():
            is_log = from_log.stack().median() < from_simple.stack().median() / 2
            form = {"kind": "log-returns" if is_log else "returns", "units": units}
            return form if (apart > _ROUNDED_RETURN).any(axis=None) else {}
    raise InputError("they do not follow the prices")
