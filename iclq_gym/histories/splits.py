"""Jumps of a price that may be splits. Only the user can tell them from crashes."""

import re

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError
from iclq_gym.histories.cleaning import counted, day
from iclq_gym.histories.options import ReadOptions, option

_ADJUSTED = re.compile(r"adj(?![ai])|tot(al)?[\W_]*ret", re.IGNORECASE)  # as in "adjClose"
_UNADJUSTED = re.compile(r"(un|non)[\W_]*adj|\b(no|not|without)\b", re.IGNORECASE)
# The price also makes its usual move on the day of a split. All are in logs.
_TYPICAL_MOVES, _LEAST_TOLERANCE, _MOST_TOLERANCE = 6, 0.08, 0.12
_LARGE_FALL, _LARGE_RISE = -0.3, 0.8  # a little short of three for two, and of one for two


def settle_splits(
    returns: pd.DataFrame, columns: dict[str, str], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Prices' returns, with `jumps` applied. `columns` has the name of each asset's column."""
    may_split = [not _is_adjusted(columns[name]) for name in returns]
    jumps = _look_like_splits(returns) & may_split
    if options.missing == "drop":  # no question about a period that is dropped anyway
        jumps.loc[returns.isna().any(axis=1)] = False
    if jumps.any(axis=None) and options.jumps == "error":
        row, column = np.argwhere(jumps)[0]
        raise InputError(
            f"{returns.columns[column]!r} moves by {returns.iloc[row, column]:+.0%} on "
            f"{day(returns.index[row])}, which may be a split ({counted(jumps)}). Use adjusted "
            f"prices, or set {option('jumps', 'keep or drop')}: keep if such moves are real, and "
            "drop to count them as missing"
        )
    if jumps.any(axis=None) and options.jumps == "drop":
        notes.append(f"Moves the size of a split count as missing ({counted(jumps)}).")
        returns = returns.mask(jumps)
    large = ((returns < _LARGE_FALL) | (returns > _LARGE_RISE)) & may_split
    if large.any(axis=None) and options.jumps != "keep":
        notes.append(f"Warning: large moves that fit no split count as real ({counted(large)}).")
    return returns


def _is_adjusted(column: str) -> bool:
    return bool(_ADJUSTED.search(column) and not _UNADJUSTED.search(column))


def _look_like_splits(returns: pd.DataFrame) -> pd.DataFrame:
    """Falls to very near 1/2, 1/3 and so on; and such rises, where they are out of character."""
    moves = np.log1p(returns).abs()
    usual_most = _TYPICAL_MOVES * moves.where(moves > 0).median()
    shares = np.exp(moves).round()
    tolerance = usual_most.clip(_LEAST_TOLERANCE, _MOST_TOLERANCE)
    is_near = (shares >= 2) & ((moves - np.log(shares)).abs() < tolerance)
    return is_near & ((returns < 0) | (moves > usual_most))
