"""What a table of numbers is, judged by the numbers: prices or returns, and in which units."""

import re

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.histories.cleaning import days_between
from iclq_gym.histories.options import listed, option
from iclq_gym.model.arrays import TINY

_FREQUENCIES = {
    "intraday": 0.9,
    "daily": 5,
    "weekly": 10,
    "monthly": 45,
    "quarterly": 135,
    "yearly": 500,
}


def frequency_of(dates: pd.Index) -> str:
    days = np.median(days_between(dates))
    return next((name for name, most in _FREQUENCIES.items() if days < most), "irregular")


def kind_of(values: pd.DataFrame, field: str | None, has_percent_signs: bool) -> str:
    if field == "return" or has_percent_signs:
        return "returns"
    if field is not None:
        return "prices"
    negative = (values < 0).sum() / values.count().clip(lower=1)
    if (negative > 0.1).any() and (values < 0).sum().sum() > 0.05 * values.count().sum():
        levels = (
            (negative == 0)
            & (values.median() > 20)
            & (values.diff().abs().median() < 0.1 * values.median())
        )
        if not levels.any():
            return "returns"
        raise InputError(
            f"{levels.idxmax()!r} looks like prices and {negative.idxmax()!r} like returns; choose "
            f"columns of one kind with {option('assets')}"
        )
    positive = values.where(values > 0)
    moves = np.log(positive).diff()
    # Prices wander. Small positive numbers that jump about, or numbers that keep coming back to
    # 1, may as well be returns or growth factors.
    is_jumpy = (moves.abs().median() > 0.3).mean() > 0.5 and positive.max().max() < 30
    is_near_one = len(values) > 20 and ((positive.median() - 1).abs() < 0.05).all()
    if is_jumpy or (is_near_one and (moves.std() > 1.1 * np.log(positive).std()).all()):
        raise InputError(
            f"cannot tell prices from returns; set {option('kind', 'prices or returns')}"
        )
    return "prices"


def units_of(values: pd.DataFrame, text: str, frequency: str) -> str:
    """Percent or fraction, by the text around the table and by the size of the numbers."""
    if re.search(r"(?<!\d)(?<!\d )(%|\bper ?cent\b|\bpct\b)", text, re.IGNORECASE):  # not "top 10%"
        return "percent"
    typical = values.abs().where(values != 0).median().median()
    # Real assets typically move by less than this as a fraction, and by over 3 times it in percent.
    largest = {"intraday": 0.01, "daily": 0.04, "weekly": 0.08, "monthly": 0.15}.get(
        frequency, 0.35
    )
    if not typical > largest and not values.min().min() < -1:
        return "fraction"
    if typical > 3 * largest or (typical > largest and values.min().min() < -1):
        return "percent"
    raise InputError(
        f"returns from {values.min().min():g} to {values.max().max():g} may be fractions or "
        f"percent; set {option('units', 'fraction or percent')}"
    )


def check_columns_are_assets(values: np.ndarray, names: list[str]) -> None:
    """Refuse columns of prices that look like one ticker's open, high, low, close or volume."""
    rows = values[(values > 0).all(axis=1)]
    if len(names) < 2 or len(rows) < 5:
        return
    moves = np.median(np.abs(np.diff(np.log(rows), axis=0)), axis=0)
    is_count = (rows % 1 == 0).all(axis=0) & (rows.mean(axis=0) > 1000)
    is_volume_like = (moves > 0.1) & (moves > 4 * moves.min()) & is_count
    is_volume_like |= (
        (moves > 0.2) & (moves > 12 * moves.min()) & (len(names) < 8) & (moves.min() > 0.003)
    )
    if is_volume_like.any() or (len(names) < 12 and (_has_high_and_low(rows) or _has_open(rows))):
        raise InputError(
            f"the columns {listed(names)} look like one ticker's prices or volume, not like "
            f"separate assets. Name the price with {option('column')}, or, if they are assets, "
            f"list them with {option('assets')}"
        )


def _has_high_and_low(rows: np.ndarray) -> bool:
    """Whether a column always lies between two others, and as near them as a day's range."""
    gap = np.abs(rows[:, :, None] / rows[:, None, :] - 1).mean(axis=0)
    move = np.abs(np.diff(rows, axis=0)).mean(axis=0) / np.abs(rows).mean(axis=0).clip(TINY)
    below = (rows[:, :, None] <= rows[:, None, :]).mean(axis=0) > 0.98
    near = below & (gap > 0) & (gap < 4 * move)
    return bool((near.any(axis=0) & near.any(axis=1)).any())


def _has_open(rows: np.ndarray) -> bool:
    """Whether one column keeps starting where another ended on the date before."""
    now, before = rows[1:, :, None], rows[:-1, None, :]
    overnight = np.median(np.abs(now / before - 1), axis=0)
    intraday = np.median(np.abs(now / rows[1:, None, :] - 1), axis=0)
    return bool(((overnight < 0.8 * intraday) & (overnight < overnight.diagonal())).any())
