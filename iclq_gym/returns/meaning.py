"""Whether a table of numbers holds prices or returns, and in which units."""

import re

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.returns.options import option

_FREQUENCIES = {
    "intraday": 0.9,
    "daily": 5,
    "weekly": 10,
    "monthly": 45,
    "quarterly": 135,
    "yearly": 500,
}


def frequency_of(dates: pd.Index) -> str:
    days = np.median(np.diff(dates.to_numpy()) / np.timedelta64(1, "D"))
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
    if re.search(r"%|\bper ?cent|\bpct\b", text, re.IGNORECASE):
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
