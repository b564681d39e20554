"""Cells as numbers, with the marks that vendors use for a missing value."""

import math
import re

from iclq_gym.errors import InputError
from iclq_gym.formats.numerals import parse_number
from iclq_gym.histories.options import ReadOptions, option

_MISSING = re.compile(
    r"\.?|--?|[\u2013\u2014]|na|n/a|n\.a\.|nan|null|none|nd|#(n/a|nv|value!|div/0!|ref!|num!).*"
)
SENTINELS = (-99.99, -999.0, -9999.0)
_REASON_CODE = re.compile("[A-E]")  # why CRSP has no return


def is_missing(cell: str, options: ReadOptions) -> bool:
    return cell in (options.na_values or ()) or bool(_MISSING.fullmatch(cell.lower()))


def to_number(cell: str, decimal: str, options: ReadOptions, line: int, name: str) -> float:
    number = None if cell in (options.na_values or ()) else parse_number(cell, decimal)
    if number is not None:
        return math.nan if number in SENTINELS else number
    if is_missing(cell, options) or _REASON_CODE.fullmatch(cell):
        return math.nan
    raise InputError(
        f"line {line}: {cell!r} under {name!r} is not a number with the decimal mark {decimal!r}. "
        f"If it marks a missing value, set {option('na_values')}; "
        f"for another decimal mark, {option('decimal')}; and to leave the column out, "
        f"{option('assets')}"
    )
