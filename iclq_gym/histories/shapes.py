"""Tells one asset's fields from separate assets by how their numbers behave, in any language."""

import re

import numpy as np
import pandas as pd

from iclq_gym.histories.options import not_assets
from iclq_gym.model.arrays import Bools, Floats

_LEAST_ROWS, _AMPLE_ROWS = 5, 20  # with fewer than the second, twins arise by chance
_FEW_COLUMNS, _MOST_FIELDS = 6, 11  # beyond few, each needs several rows to rule out chance
_TWINS = 0.97  # a rank correlation of moves that separate assets seldom have
_WIDEST_RANGE = 4  # times a typical move


def find_close(values: pd.DataFrame) -> str | None:
    """The close, if four of the columns behave as an open, a high, a low and a close."""
    prices = _positive(values)
    if prices.shape[1] < 4 or len(prices) < _LEAST_ROWS - 1 or not _may_be_bars(prices):
        return None
    is_within = _within_range(prices.to_numpy())
    closes = (_opens_at(prices.to_numpy()) & np.outer(is_within, is_within)).any(axis=0)
    if is_within.sum() != 2 or closes.sum() != 1:
        return None
    close = prices.columns[closes][0]
    apart = _moves(prices.div(prices[close], axis=0))  # an adjusted close hardly drifts from it
    return close if (apart < _moves(prices)[close] / 20).sum() == 1 else None


def check_are_assets(values: pd.DataFrame) -> None:
    """Raise InputError if some prices behave like another's range, open, volume or yield."""
    prices = _positive(values)
    rows, (row_count, column_count) = prices.to_numpy(), prices.shape
    if column_count < 2 or row_count < _LEAST_ROWS:
        return
    is_field = _looks_like_volume(prices)
    if _may_be_bars(prices):
        is_field |= _within_range(rows) | _opens_at(rows).any(axis=0)
    alike = np.triu(np.corrcoef(prices.pct_change()[1:].rank().T), 1)
    twins = [list(prices.columns[pair]) for pair in np.argwhere(np.abs(alike) > _TWINS)]
    has_inverses = row_count >= _AMPLE_ROWS and (alike < -_TWINS).any()  # as a bond and its yield
    if is_field.any() or has_inverses or any(_name_fields(*pair) for pair in twins):
        raise not_assets(list(values.columns))


def _positive(values: pd.DataFrame) -> pd.DataFrame:
    """The columns that may be prices, on the dates on which all have one."""
    prices = values.loc[:, (values > 0).sum() > 0.9 * values.count()]
    return prices[(prices > 0).all(axis=1)]


def _may_be_bars(prices: pd.DataFrame) -> bool:
    return prices.shape[1] <= min(max(len(prices) / 4, _FEW_COLUMNS), _MOST_FIELDS)


def _moves(prices: pd.DataFrame) -> pd.Series:
    return np.log(prices).diff().abs().median()


def _looks_like_volume(prices: pd.DataFrame) -> Bools:
    """It jumps far more than the calmest column. Large whole numbers need less to show it."""
    moves, is_count = _moves(prices), (prices % 1 == 0).all() & (prices.mean() > 1000)
    is_wild = (moves > max(0.2, 12 * moves.min())) & (len(moves) < 8) & (moves.min() > 0.003)
    return np.array(is_wild | (is_count & (moves > max(0.1, 4 * moves.min()))))


def _within_range(rows: Floats) -> Bools:
    """Whether a column always lies between two others, and as near them as a day's range."""
    gap = np.abs(rows[:, :, None] / rows[:, None, :] - 1).mean(axis=0)
    move = np.abs(np.diff(rows, axis=0)).mean(axis=0) / rows.mean(axis=0)
    below = (rows[:, :, None] <= rows[:, None, :]).mean(axis=0) > 0.98
    near = below & (gap > 0) & (gap < _WIDEST_RANGE * np.minimum.outer(move, move))
    return near.any(axis=0) & near.any(axis=1)


def _opens_at(rows: Floats) -> Bools:
    """[i, j]: whether column i keeps starting where column j ended on the date before."""
    now, before = rows[1:, :, None], rows[:-1, None, :]
    overnight = np.median(np.abs(now / before - 1), axis=0)
    intraday = np.median(np.abs(now / rows[1:, None, :] - 1), axis=0)
    return (overnight < 0.8 * intraday) & (overnight < overnight.diagonal())


def _name_fields(one: str, other: str) -> bool:
    """Whether two names are one ticker with different endings, as "Oak Equity" and "Oak Yield"."""
    first, second = (re.findall(r"[^\W\d_]+", name) or [""] for name in (one, other))
    return first[0] == second[0] and first[-1] != second[-1]
