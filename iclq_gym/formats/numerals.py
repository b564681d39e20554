"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from iclq_gym.errors import InputError

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|kr\.?|zł)"
_DECORATION = re.compile(rf"{_CURRENCY}|[\s'\u2019%]")
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{2}})*(?:\{mark}\d{{3}})+") for mark in ".,"
}


def _bare(cell: str) -> str:
    """The cell without currency, spaces and percent sign, and with a leading ASCII minus."""
    text = (
        _DECORATION.sub("", unicodedata.normalize("NFKC", cell))
        .replace("\u2212", "-")
        .replace("\u2013", "-")
    )
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") and len(text) > 1 else text


def is_number(cell: str) -> bool:
    return _DIGITS.fullmatch(_bare(cell)) is not None


def detect_decimal(cells: Iterable[str], default: str | None, remedy: str) -> str:
    """The decimal mark, from the first cell that can be read in only one way."""
    doubtful = None
    for cell in cells:
        text = _bare(cell)
        marks = [character for character in text if character in ".,"]
        if not marks or not _DIGITS.fullmatch(text):
            continue
        if not _GROUPED[marks[-1]].fullmatch(text):
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[-1] == "." else "."
        doubtful = cell
    if doubtful and not default:
        raise InputError(
            f"the mark in {doubtful!r} may be a decimal mark or a thousands separator; {remedy}"
        )
    return default or "."


def parse_number(cell: str, decimal: str) -> float | None:
    """The cell's number, ignoring any percent sign, or None if it is not one."""
    if decimal != "." or not _PLAIN.fullmatch(cell):
        thousands = "," if decimal == "." else "."
        whole, mark, fraction = _bare(cell).partition(decimal)
        if thousands in whole and not _GROUPED[thousands].fullmatch(whole):
            return None
        cell = whole.replace(thousands, "") + ("." if mark else "") + fraction
        if not _PLAIN.fullmatch(cell):
            return None
    number = float(cell)
    return number if math.isfinite(number) else None
